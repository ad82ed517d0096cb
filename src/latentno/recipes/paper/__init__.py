"""The paper's recipe: MLP trunks, trained on pointwise residuals and penalties."""
