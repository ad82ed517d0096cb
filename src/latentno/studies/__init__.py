"""The paper's studies, each with a result, a table and a figure."""
