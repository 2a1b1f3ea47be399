// What a Gaussian state does to a point X, in the frame where its X′[2j, 2j+1] is z_j.
//
// Mode j has the pivot x = X[2j, 2j+1], and the columns a = X[:, 2j] and b = X[:, 2j+1]. It brings
// the factor f = 1 + z x to the weight w, and then X ← X + (z / f)(b aᵀ − a bᵀ). Applied to every
// entry, and not only to the later modes', those steps end in ∂ ln w / ∂X′. The references are in
// states/covariance/kernels.py.
//
// Two files hold a matrix of size N in two ways, and have the same entry point:
//   LARGEST  the largest reflection of a draw, or 0 where the points are given
//   ORIENT   whether the couplings get random signs
//   TASK     what is done with the point
//   POOLED   whether Σ (w − BASELINE) X, or for direct draws Σ X, is summed over each pool
// A point is stored as its upper triangle, row by row.
#pragma once

#include "tile.cuh"

enum Task {
  kPoints,  // only draw
  kWeights,
  kSigns,  // flip each mode with the probability (1 − z x) / 2, which makes a draw from Q
  kSlopes,
};

constexpr int kModes = N / 2, kEntries = pairs(N);

__device__ constexpr int entry_of(int p, int q) { return kEntries - pairs(N - p) + q - p - 1; }

// The tile and its keys, in shared memory. Each turn reads them again, or the compiler would fill
// the registers with all that follows from them.
struct Setting {
  Tile tile;
  Bits directions, measurement;

  DEVICE void keep(const Tile& given) {
    if (threadIdx.x) return;
    tile = given, directions = given.stream(kDirections), measurement = given.stream(kMeasurement);
  }
};

// H = I − scale · v vᵀ turns a normal vector onto its first axis, once `head` is its first entry.
struct Reflection {
  Real head, scale;

  DEVICE Reflection(Real first, Real squared) {
    // The quick sine may round a whole short vector to zero.
    const Real shift = copysign(sqrt(squared + Real(1e-30)), first);
    head = first + shift, scale = 1 / (shift * head);
  }
};

// The running product w, and the last mode's sign and z / f.
struct Weight {
  Real w = 1, sign = 1, gain = 0;

  DEVICE void take(Real z, Real pivot, float threshold) {
    if (TASK == kSigns) sign = threshold < z * pivot ? 1 : -1;
    const Real factor = 1 + sign * z * pivot;
    // On the edge of the domain a factor may round below zero. NaN must stay NaN.
    w *= factor <= 0 ? 0 : factor;
    gain = factor <= 0 ? 0 : sign * z / factor;
  }

  // For the slopes of w itself. The last factor vanishes at half of all pure points, so nothing is
  // divided by it.
  DEVICE void take_last(Real z, Real pivot) {
    const Real before = w;
    take(z, pivot, 0);
    gain = z * before;
  }
};
