"""The method of Bouchard, Tan, Warin and Zou: local polynomial drivers, and trees sampled on chunks of a grid."""
