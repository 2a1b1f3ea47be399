// A frame in which a Gaussian state's weight needs one reflection for each mode, and not two.
//
// For the modes with z ≥ kLeastInverted, 1 + z x = z (1/z + x). So their part of w is the Pfaffian
// of X + G, where G = Σ (u vᵀ − v uᵀ) / z over their planes (u, v). Eliminating it is stable in any
// frame whose planes are those of J = Σ (u vᵀ − v uᵀ), and such a frame may keep its first axis.
// The other modes go first, each in its own plane.
#pragma once

#include <vector>

#include "triangle.h"

namespace fermiq {

// Rounding in w grows as its inverse.
constexpr double kLeastInverted = 0.25;

template <class Real>
struct ShortFrame {
  int n, own_planes = 0;
  // Row c is the reflection that settles coordinate c. `shift` is G, packed as a Triangle.
  std::vector<Real> mirrors, levels, shift;

  // From X′ = O B Oᵀ, where O is `given` reflections times diag(signs), and z descends.
  ShortFrame(int size, const Real* given, const Real* signs, const Real* z)
      : n(size), mirrors(n * n), levels(n / 2), shift(pairs(n)), axes_(n * n) {
    for (int p = 0; p < n; p++) axis(p)[p] = signs[p];
    for (int c = n - 2; c >= 0; c--)
      reflect(std::vector<double>(given + c * n, given + c * n + n), c);
    int inverted = 0;
    while (inverted < n / 2 && z[inverted] >= kLeastInverted) inverted++;
    own_planes = n / 2 - inverted;
    for (int p = 0; p < n; p++) {
      const auto entries = row(p, inverted, [&](int mode) { return 1.0 / z[mode]; });
      for (int q = p + 1; q < n; q++) shift[pairs(n - 1 - p) + n - 1 - q] = entries[q];
    }
    for (int step = 0; step < n / 2; step++) {
      const int c = 2 * step, mode = (step + inverted) % (n / 2);
      if (step < own_planes) {
        const double first = settle({axis(2 * mode), axis(2 * mode) + n}, c);
        const double second = settle({axis(2 * mode + 1), axis(2 * mode + 1) + n}, c + 1);
        levels[step] = z[mode] * first * second;
      } else {
        levels[step] = z[mode] * settle(row(c, inverted, [](int) { return 1.0; }), c + 1);
      }
    }
  }

 private:
  double* axis(int which) { return axes_.data() + which * n; }

  // Row p of Σ size(mode) (u vᵀ − v uᵀ) over the first modes.
  template <class Size>
  std::vector<double> row(int p, int modes, Size size) {
    std::vector<double> entries(n);
    for (int mode = 0; mode < modes; mode++) {
      const double *u = axis(2 * mode), *v = axis(2 * mode + 1);
      const double a = size(mode) * u[p], b = size(mode) * v[p];
      for (int q = 0; q < n; q++) entries[q] += a * v[q] - b * u[q];
    }
    return entries;
  }

  // I − v vᵀ on every axis, where v starts at coordinate c.
  void reflect(const std::vector<double>& v, int c) {
    for (int which = 0; which < n; which++) {
      double along = 0, *entries = axis(which);
      for (int q = c; q < n; q++) along += v[q] * entries[q];
      for (int q = c; q < n; q++) entries[q] -= along * v[q];
    }
  }

  // Reflects a unit vector onto coordinate c, and returns the sign that it has there.
  double settle(std::vector<double> v, int c) {
    const double sign = v[c] < 0 ? -1 : 1;
    if (c == n - 1) return sign;
    double squared = 0;
    v[c] += sign;
    for (int q = c; q < n; q++) squared += v[q] * v[q];
    for (int q = c; q < n; q++) mirrors[c * n + q] = v[q] *= std::sqrt(2 / squared);
    reflect(v, c);
    return -sign;
  }

  std::vector<double> axes_;
};

}  // namespace fermiq
