"""Reads tables, as people and instruments save them. Start reading at `table`.

`cells` splits the text and converts numbers, `layout` finds the header and the block of data, and `labels` says what a
label means. From these, `responses` builds a frequency response, and `records` a time record, for which
`timestamps` converts dates.
"""
