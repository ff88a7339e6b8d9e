"""The methods that need no grid."""
