"""From a tolerance to passes, and from passes to an error bar. It runs nothing itself."""
