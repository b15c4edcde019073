"""Reading counts, deaths and life tables from text files and workbooks."""
