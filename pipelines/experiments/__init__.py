"""Every experiment of section 3 of Bouchard, Tan, Warin and Zou (arXiv 1612.06790)."""
