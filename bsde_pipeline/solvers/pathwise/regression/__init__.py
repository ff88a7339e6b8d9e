"""The regression method: it fits surrogates, samples the tangent run and the remainder, and bounds their errors."""
