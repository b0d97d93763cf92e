"""The SQL database, which is SQLite or PostgreSQL.

database     connections, transactions, error classes, and functions that build common statements
tables       the schema, with a comment on each table
schema       runs the migrations
backup       writes and restores backups
facts        small shared values, by name
key_filters  SQL conditions on series keys and unit paths
paging       SQL for lists that are read a page at a time
"""
