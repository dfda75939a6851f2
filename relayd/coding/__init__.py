"""The field, a batch's elimination and recoding, and the outer code."""
