"""The rows of a Dask DataFrame. Imported only when the data are one."""
