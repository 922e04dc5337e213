"""Series regression on a Dask DataFrame. Imported only when the data are one."""
