"""The compiled scan of a spectrum over neighbouring λ values, on plain arrays. `scan` explains the scheme."""
