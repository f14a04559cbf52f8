"""The safeguards of stage control, each of which can only object to a piece.

None imports another. What several read is in `measures`, and `by_name` lists them.
"""
