"""The branching step cut after its first generation, with a Gauss rule in place of samples."""
