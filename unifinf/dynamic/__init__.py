"""Dynamic panels with fixed effects (Lee 2006): bias corrections and instrumental variables."""
