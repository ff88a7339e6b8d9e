"""From a problem and its settings to concrete passes, and from their results to an error bar. No I/O."""
