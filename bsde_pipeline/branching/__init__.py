"""Local polynomials, paths, trees and estimators: functions of arrays and a generator, with no I/O."""
