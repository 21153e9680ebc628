"""The classical models of a primary analysis, as R fits them. None uses a fold or a seed."""
