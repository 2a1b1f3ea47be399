// Jordan-Wigner vectors, one in each lane: the twin of fock.py.
#pragma once

#include "lanes.h"

namespace fermiq {

constexpr int kMostVectorModes = 24;

template <class V>
class FockVector {
 public:
  explicit FockVector(int size)
      : modes(size),
        psi(uninitialised<Complex<V>>(1 << modes)),
        spare_(uninitialised<Complex<V>>(1 << modes)) {}

  int modes;
  std::unique_ptr<Complex<V>[]> psi;

  // ψ ← Σ_j (c_j.real γ_j + c_j.imag γ_{M+j}) ψ / √2, with c_j = coefficient(j).
  template <class Coefficient>
  void reflect(Coefficient coefficient) {
    // By the parity of the modes before j, and by whether j is filled.
    Complex<V> signed_[kMostVectorModes][2][2];
    for (int j = 0; j < modes; j++) {
      const Complex<V> c = coefficient(j);
      const Scalar<V> half = std::sqrt(0.5);
      const V a = half * c.real, b = half * c.imag;
      signed_[j][0][0] = {a, b}, signed_[j][0][1] = {a, -b};
      signed_[j][1][0] = {-a, -b}, signed_[j][1][1] = {-a, b};
    }
    modes == 1 ? apply<1>(signed_) : apply<2>(signed_);
    psi.swap(spare_);
  }

  // Measures the first mode, and keeps the half of the vector that goes with the outcome.
  Mask<V> measure(V threshold) {
    const int half = 1 << --modes;
    const V empty = norm(&psi[0], half), full = norm(&psi[half], half);
    const Mask<V> filled = threshold * (empty + full) < full;
    const V scale = 1 / root(filled ? full : empty);
    for (int b = 0; b < half; b++) {
      psi[b].real = scale * (filled ? psi[half + b].real : psi[b].real);
      psi[b].imag = scale * (filled ? psi[half + b].imag : psi[b].imag);
    }
    return filled;
  }

 private:
  // States that differ in the last `Low` modes share the coefficients of all the others.
  template <int Low>
  void apply(const Complex<V> (*signed_)[2][2]) {
    const Complex<V>* __restrict from = psi.get();
    Complex<V>* __restrict to = spare_.get();
    for (int base = 0; base < 1 << modes; base += 1 << Low) {
      Complex<V> sums[1 << Low] = {};
      int parity = 0;
      for (int j = 0, bit = modes - 1; bit >= Low; j++, bit--) {
        const int filled = base >> bit & 1;
        const Complex<V> c = signed_[j][parity][filled], *source = from + (base ^ 1 << bit);
        for (int b = 0; b < 1 << Low; b++) sums[b].add_product(c, source[b]);
        parity ^= filled;
      }
      for (int b = 0; b < 1 << Low; b++) {
        for (int bit = 0; bit < Low; bit++) {
          const auto& c = signed_[modes - 1 - bit][parity ^ b >> (bit + 1)][b >> bit & 1];
          sums[b].add_product(c, from[base + (b ^ 1 << bit)]);
        }
        to[base + b] = sums[b];
      }
    }
  }

  // Summed pairwise, since float32 would lose the late terms of a million.
  static V norm(const Complex<V>* part, int size) {
    if (size > 64) return norm(part, size / 2) + norm(part + size / 2, size / 2);
    V sum{};
    for (int b = 0; b < size; b++) sum += part[b].square();
    return sum;
  }

  std::unique_ptr<Complex<V>[]> spare_;
};

}  // namespace fermiq
