// Method A as published, on StOpt, the library that it was published with: the sine case on a level-4 sparse grid.
//
// Build (Debian: libstopt-dev, libeigen3-dev). Leave out -march=native: Eigen's alignment must match the library's.
//   g++ -O3 -DNDEBUG -std=c++17 -I/usr/include/eigen3 paper_stack.cpp -lstopt -o paper_stack
// Run:
//   paper_stack DIMENSION TREES_PER_POINT
//
// It prints JSON. `interpolation_seconds` is one evaluation of the interpolant. Unless TREES_PER_POINT is 0, it then
// takes the first of the 160 steps of the paper's timed run. `projected_core_seconds` scales that step's time per tree
// and its variances up to all steps at the paper's standard error. It is a projection, not a measurement.
#include <StOpt/core/grids/GridIterator.h>
#include <StOpt/core/grids/SparseSpaceGridBound.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdio>
#include <random>
#include <vector>

namespace {

using Eigen::ArrayXd;
using Clock = std::chrono::steady_clock;

constexpr double kC = 0.5, kHorizon = 1, kLifetimeRate = 0.4, kEulerStep = 0.001, kStderr = 0.0005;
constexpr double kLeastTrees = 1000, kMostTrees = 200000, kLow = 1, kHigh = 4.6;
constexpr int kSteps = 160, kPieces = 80, kLevel = 4, kProbes = 20000;

double seconds_since(Clock::time_point start) { return std::chrono::duration<double>(Clock::now() - start).count(); }

double exact(double t, const ArrayXd &x) { return std::exp(kC * x.mean() + (kHorizon - t) / 2); }
double sigma(const ArrayXd &x) { return 0.2 * (x * (2 - x)).prod(); }
double f1(double y) { return 0.2 * (y + std::sin(M_PI * y / 2)); }
double f1_slope(double y) { return 0.2 * (1 + M_PI / 2 * std::cos(M_PI * y / 2)); }
double f2(double t, const ArrayXd &x) {
  const double v = exact(t, x), s = sigma(x);
  return v * (0.3 - kC * 0.1 * (1 - x.mean()) - s * s * kC * kC / (2 * x.size())) - 0.2 * std::sin(M_PI * v / 2);
}

// Cubic Hermite pieces of f1, in powers of y.
std::vector<std::array<double, 4>> hermite_pieces() {
  std::vector<std::array<double, 4>> pieces;
  const double width = (kHigh - kLow) / kPieces;
  for (int j = 0; j < kPieces; ++j) {
    const double a = kLow + j * width, secant = (f1(a + width) - f1(a)) / width;
    const double c0 = f1(a), c1 = f1_slope(a), end_slope = f1_slope(a + width);
    const double c2 = (3 * secant - 2 * c1 - end_slope) / width, c3 = (c1 + end_slope - 2 * secant) / (width * width);
    pieces.push_back({c0 - a * (c1 - a * (c2 - a * c3)), c1 - a * (2 * c2 - 3 * a * c3), c2 - 3 * a * c3, c3});
  }
  return pieces;
}

struct Forest {
  std::shared_ptr<StOpt::InterpolatorSpectral> terminal;
  std::vector<std::array<double, 4>> pieces = hermite_pieces();
  std::mt19937_64 random{1};
  std::normal_distribution<double> normal;
  std::exponential_distribution<double> lifetime{kLifetimeRate};

  // The paper's product over one tree that starts at (t, x) and ends at the horizon.
  double product(double t, ArrayXd x) {
    const double life = lifetime(random), span = std::min(life, kHorizon - t);
    const int substeps = std::max(1, static_cast<int>(std::ceil(span / kEulerStep - 1e-9)));
    const double dt = span / substeps, root = std::sqrt(dt);
    for (int k = 0; k < substeps; ++k) {
      const double spread = sigma(x) * root;
      for (int i = 0; i < x.size(); ++i) x(i) = std::clamp(x(i) + 0.1 * (1 - x(i)) * dt + spread * normal(random), 0., 2.);
    }
    const double level = terminal->apply(x);
    if (life >= kHorizon - t) return level * std::exp(kLifetimeRate * span);
    const int children = random() % 4;
    const int piece = std::clamp(static_cast<int>((level - kLow) / (kHigh - kLow) * kPieces), 0, kPieces - 1);
    const double coefficient = pieces[piece][children] + (children ? 0 : f2(t + life, x));
    double weight = coefficient / (0.25 * kLifetimeRate * std::exp(-kLifetimeRate * life));
    for (int k = 0; k < children; ++k) weight *= product(t + life, x);
    return weight;
  }
};

}  // namespace

int main(int argc, char **argv) {
  if (argc != 3) {
    std::fprintf(stderr, "usage: paper_stack DIMENSION TREES_PER_POINT\n");
    return 2;
  }
  const int d = std::atoi(argv[1]), trees = std::atoi(argv[2]);
  StOpt::SparseSpaceGridBound grid(ArrayXd::Zero(d), ArrayXd::Constant(d, 2), kLevel, ArrayXd::Ones(d), 2);
  std::vector<ArrayXd> points(grid.getNbPoints());
  for (auto it = grid.getGridIterator(); it->isValid(); it->next()) points[it->getCount()] = it->getCoordinate();
  ArrayXd values(points.size());
  for (size_t p = 0; p < points.size(); ++p) values(p) = exact(kHorizon, points[p]);
  Forest forest;
  forest.terminal = grid.createInterpolatorSpectral(values);

  std::vector<ArrayXd> probes(kProbes);
  for (auto &probe : probes) probe = ArrayXd::Random(d) + 1;
  double probe_sum = 0;
  auto start = Clock::now();
  for (const auto &probe : probes) probe_sum += forest.terminal->apply(probe);
  std::printf("{\"interpolation_seconds\": %g, \"probe_mean\": %g", seconds_since(start) / kProbes, probe_sum / kProbes);

  if (trees > 0) {
    double needed = 0;
    start = Clock::now();
    for (const auto &x : points) {
      double sum = 0, squares = 0;
      for (int k = 0; k < trees; ++k) {
        const double value = forest.product(kHorizon - kHorizon / kSteps, x);
        sum += value;
        squares += value * value;
      }
      const double variance = squares / trees - sum * sum / trees / trees;
      needed += std::clamp(variance / (kStderr * kStderr), kLeastTrees, kMostTrees);
    }
    std::printf(", \"projected_core_seconds\": %g", seconds_since(start) / trees / points.size() * needed * kSteps);
  }
  std::printf("}\n");
}
