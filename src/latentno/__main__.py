"""`python -m latentno`."""

from latentno.cli.main import main

main()
