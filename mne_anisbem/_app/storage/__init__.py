"""The file format, apart from the records that it is read into."""
