"""Files, argument checks, random draws and derivatives. Importing this folder loads no torch."""
