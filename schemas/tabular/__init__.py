"""Reading and writing rows of text, in CSV files and workbooks."""
