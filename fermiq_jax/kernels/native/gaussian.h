// Draws from the reference distribution, and what a Gaussian state does to them.
#pragma once

#include <array>
#include <optional>

#include "frame.h"
#include "triangle.h"
#include "variates.h"

namespace fermiq {

// Random rotations of tridiagonal matrices: as in Reflections in rotation.py.
template <class V>
class Rotator {
 public:
  Rotator(const Tile& tile, int largest)
      : low_(tile.low),
        largest_(largest),
        normals_(tile.stream(Stream::kDirections), pairs(largest + 1)),
        scales_(uninitialised<Scale>(largest + 1)) {}

  // coupling(p) is T[p, p+1]. With `orient`, it gets a random sign. Lanes come in order.
  template <class Coupling>
  void draw(Triangle<V>& x, int64_t lane, bool orient, Coupling coupling) {
    const auto normal = [rows = normals_.rows(low_, lane), part = int(lane % kWidth<Floats>)](
                            int m, int offset) { return widen<V>(rows[pairs(m) + offset], part); };
    if (x.n == 4) return draw_small<4>(x, orient, coupling, normal);
    if (x.n == 6) return draw_small<6>(x, orient, coupling, normal);
    if (x.n == 8) return draw_small<8>(x, orient, coupling, normal);
    if (x.n == 12) return draw_small<12>(x, orient, coupling, normal);
    if (x.n == 16) return draw_small<16>(x, orient, coupling, normal);
    for (int m = 2; m <= largest_; m++) {
      V squared{};
      for (int offset = 0; offset < m; offset++) squared += normal(m, offset) * normal(m, offset);
      const V length = root(squared), shift = with_sign(length, normal(m, 0));
      const V scale = 1 / root(shift * (shift + normal(m, 0)));
      scales_[m] = {scale, (shift + normal(m, 0)) * scale};
    }
    std::fill(x.row(0), x.row(x.n), V{});
    for (int i = 1; i < x.n; i++) {
      const V t = coupling(x.n - 1 - i);
      x.row(i)[i - 1] = orient ? with_sign(t, normal(i, 0)) : t;
    }
    x.rotate(largest_, true, [&](int m, int j) {
      return j == m - 1 ? scales_[m].head : normal(m, m - 1 - j) * scales_[m].rest;
    });
  }

 private:
  // The same as straight-line code, since short loops would cost more than their arithmetic.
  template <int N, class Coupling, class Normal>
  FERMIQ_HOT void draw_small(Triangle<V>& out, bool orient, Coupling coupling,
                             Normal normal) const {
    V x[N][N] = {};
#pragma GCC unroll 16
    for (int i = 1; i < N; i++) {
      const V t = coupling(N - 1 - i);
      x[i][i - 1] = orient ? with_sign(t, normal(i, 0)) : t;
    }
#pragma GCC unroll 16
    for (int m = 2; m <= N; m++) {
      if (m == N && largest_ < N) break;
      V v[N], image[N] = {}, squared{};
#pragma GCC unroll 16
      for (int j = 0; j < m; j++) v[j] = normal(m, m - 1 - j), squared += v[j] * v[j];
      const V shift = with_sign(root(squared), v[m - 1]);
      v[m - 1] += shift;
      const V scale = 1 / (shift * v[m - 1]);
#pragma GCC unroll 16
      for (int i = 1; i < m; i++)
#pragma GCC unroll 16
        for (int j = 0; j < i; j++) image[j] += x[i][j] * v[i], image[i] -= x[i][j] * v[j];
#pragma GCC unroll 16
      for (int i = 0; i < m; i++) {
        image[i] *= scale;
#pragma GCC unroll 16
        for (int j = 0; j < i; j++) x[i][j] = x[i][j] + image[i] * v[j] - v[i] * image[j];
      }
      if (m == N) break;
      const V along = x[m][m - 1] * v[m - 1] * scale;
#pragma GCC unroll 16
      for (int j = 0; j < m; j++) x[m][j] -= along * v[j];
    }
#pragma GCC unroll 16
    for (int i = 1; i < N; i++)
#pragma GCC unroll 16
      for (int j = 0; j < i; j++) out.row(i)[j] = x[i][j];
  }

  struct Scale {
    V rest, head;
  };

  uint32_t low_;
  int largest_;
  Normals normals_;
  std::unique_ptr<Scale[]> scales_;
};

// The Pfaffians of all even principal minors of a 6 × 6 matrix.
template <class V>
inline std::array<V, 31> minors(const Triangle<V>& x) {
  std::array<V, 31> found{};
  std::copy_n(x.row(0), 15, found.begin());
  int next = 15;
#pragma GCC unroll 3
  for (int i = 3; i < 6; i++)
#pragma GCC unroll 3
    for (int j = 2; j < i; j++)
#pragma GCC unroll 3
      for (int k = 1; k < j; k++)
#pragma GCC unroll 3
        for (int l = 0; l < k; l++)
          found[next++] =
              x.row(i)[j] * x.row(k)[l] - x.row(i)[k] * x.row(j)[l] + x.row(i)[l] * x.row(j)[k];
  for (int j = 0; j < 5; j++) found[30] = x.row(5)[j] * found[19 - j] - found[30];
  return found;
}

// X′ = O B Oᵀ with B[2j, 2j+1] = z[j], where O is the reflections in `mirrors` times diag(signs).
template <class V>
struct Gaussian {
  int n;
  const Scalar<V>*mirrors, *signs, *z;
  Triangle<V> spare{n};
  std::unique_ptr<V[]> flips = uninitialised<V>(n);
  // Three modes leave elimination waiting on its own results. Σ Pf X′_S Pf X_S is quicker.
  std::array<V, 31> expansion = n == 6 ? minors(covariance()) : std::array<V, 31>{};

  // It repays its making after a few vectors of draws.
  std::optional<ShortFrame<Scalar<V>>> shortened = {};

  void shorten() {
    if (n > 6) shortened.emplace(n, mirrors, signs, z);
  }

  Scalar<V> level(int mode) const { return z[mode] * signs[2 * mode] * signs[2 * mode + 1]; }

  const Triangle<V>& covariance() {
    std::fill(spare.row(0), spare.row(n), V{});
    for (int i = 1; i < n; i += 2) spare.row(i)[i - 1] = broadcast<V>(level((n - 1 - i) / 2));
    spare.rotate(n, false, mirror());
    return spare;
  }

  auto mirror() const { return mirror_of(mirrors); }

  auto mirror_of(const Scalar<V>* rows) const {
    return [rows, size = n](int m, int j) {
      return broadcast<V>(rows[int64_t{size - m} * size + size - 1 - j]);
    };
  }

  FERMIQ_HOT V weigh(const Triangle<V>& x) {
    V w = broadcast<V>(1);
    if (n == 6) {
      V sums[4] = {w};
      const auto own = minors(x);
#pragma GCC unroll 31
      for (int i = 0; i < 31; i++) sums[i % 4] += expansion[i] * own[i];
      return sums[0] + sums[1] + (sums[2] + sums[3]);
    }
    const int twice = shortened ? shortened->own_planes : n / 2;
    if (shortened) {
      for (int64_t i = 0; i < pairs(n); i++) spare.row(0)[i] = x.row(0)[i] + shortened->shift[i];
    } else {
      spare.copy(x);
    }
    const auto rows = mirror_of(shortened ? shortened->mirrors.data() : mirrors);
    spare.eliminate(rows, twice, [&](int mode, V pivot) {
      const Scalar<V> slope = shortened ? shortened->levels[mode] : level(mode);
      const V factor = Scalar<V>(mode < twice) + slope * pivot;
      // On the edge of the domain a factor may round below zero. NaN must stay NaN.
      w *= factor <= 0 ? V{} : factor;
      return factor <= 0 ? V{} : slope / factor;
    });
    return w;
  }

  // Turns a draw from the reference distribution into one from Q.
  void redraw(Triangle<V>& x, const Variates& thresholds, int part) {
    spare.copy(x);
    spare.eliminate([&](int mode, V pivot) {
      const V bias = z[mode] * pivot;
      const V sign = thresholds.get<V>(mode, part) < bias ? broadcast<V>(1) : broadcast<V>(-1);
      flips[n - 1 - 2 * mode] = sign * signs[2 * mode];
      flips[n - 2 - 2 * mode] = broadcast<V>(signs[2 * mode + 1]);
      return sign * z[mode] / (1 + sign * bias);
    });
    for (int i = 1; i < n; i++)
      for (int j = 0; j < i; j++) x.row(i)[j] *= flips[i] * flips[j];
    x.rotate(n, false, mirror());
  }
};

}  // namespace fermiq
