"""The page that `algedonic detect --report` writes: one file, with no script and no link out."""
