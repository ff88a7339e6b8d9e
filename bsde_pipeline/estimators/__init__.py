"""Trees, their estimators and quadrature rules: functions of arrays and a generator."""
