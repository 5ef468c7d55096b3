"""The census, the encoding, and a folder for each method."""
