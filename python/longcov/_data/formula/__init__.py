"""From the text of a formula to a model matrix, for the fitted rows and for new ones.

`syntax` reads the text, once, into a tree. `parse` reads that tree as terms, and `arithmetic` reads
each factor as a computation. `binding` resolves its names to columns and to the table in
`functions`, and `expression` runs it. Only `python`, which needs trust, can call anything else.
`curves` reads a right side that is arithmetic of columns and parameters.
"""
