"""The driver behind one interface: its values, its tangent and its local polynomials."""
