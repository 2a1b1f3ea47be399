// Antisymmetric matrices, one in each lane, reflected and eliminated in place.
//
// Indices run backwards: entry j < i of row i is X[n−1−i, n−1−j]. So the block that a reflection
// acts on, or that elimination leaves, is always the start of the packed triangle.
#pragma once

#include "lanes.h"

namespace fermiq {

constexpr int64_t pairs(int64_t size) { return size * (size - 1) / 2; }

template <class V>
class Triangle {
 public:
  explicit Triangle(int size)
      : n(size), entries_(uninitialised<V>(pairs(n))), columns_(new Column[n]()) {}

  const int n;

  V* row(int i) const { return entries_.get() + pairs(i); }
  void copy(const Triangle& other) { std::copy(other.row(0), other.row(n), row(0)); }

  void read(const Scalar<V>* x, int64_t lanes, int64_t lane) {
    for (int i = 1; i < n; i++)
      for (int j = 0; j < i; j++) row(i)[j] = load<V>(x + place(i, j) * lanes + lane, lanes - lane);
  }

  void write(Scalar<V>* x, int64_t lanes, int64_t lane) const {
    for (int i = 0; i < n; i++)
      for (int j = 0; j < n; j++) {
        const V entry = j < i ? row(i)[j] : j > i ? -row(j)[i] : V{};
        store(x + place(i, j) * lanes + lane, lanes - lane, entry);
      }
  }

  // X ← O X Oᵀ with O = H_largest … H_2, where H_m = I − v vᵀ has v_j = mirror(m, j) for j < m.
  // In a tridiagonal X, only one row beyond a reflection's block feels it.
  template <class Mirror>
  FERMIQ_HOT void rotate(int largest, bool tridiagonal, Mirror mirror) {
    if (largest < 2) return;
    for (int j = 0; j < n; j++)
      for (int k = 0; k < 2; k++) columns_[j].left[k] = columns_[j].right[k] = V{};
    for (int size = 2 + largest % 2; size <= largest; size += 2) {
      aim(size, size - 1, size, mirror);
      sweep<2, 2>(size);
      const V overlap = settle(size);
      for (int i = size; i < (tridiagonal ? std::min(size + 1, n) : n); i++)
        reflect_row(row(i), size, overlap);
    }
    sweep<2, 0>(largest);
  }

  // Takes the modes out one by one. gain(mode, pivot) gives the g in X ← X + g (b aᵀ − a bᵀ).
  template <class Gain>
  void eliminate(Gain gain) {
    for (int size = n; size > 0; size -= 2) {
      take_mode<0>(size, gain);
      sweep<1, 0>(size - 2);
    }
  }

  // The same for Oᵀ X O. Two reflections settle a mode, so the rest need never be applied to it.
  // After the first `twice` modes, O has only the second reflection of each.
  template <class Mirror, class Gain>
  void eliminate(Mirror mirror, int twice, Gain gain) {
    const int last = n - 2 * twice;
    aim(n, twice ? n : n - 1, twice ? n - 1 : 0, mirror);
    twice ? sweep<0, 2>(n) : sweep<0, 1>(n);
    for (int size = n; size > last; size -= 2) {
      const bool again = size - 2 > last;
      settle(size);
      take_mode<2>(size, gain);
      aim(size - 2, again ? size - 2 : size - 3, again ? size - 3 : 0, mirror);
      again ? sweep<3, 2>(size - 2) : sweep<3, 1>(size - 2);
    }
    for (int size = last; size > 0; size -= 2) {
      for (int j = 0; j < size; j++)
        columns_[j].left[0] = columns_[j].image[0], columns_[j].right[0] = columns_[j].probe[0];
      take_mode<1>(size, gain);
      for (int j = 0; j < size - 2; j++)
        columns_[j].probe[0] = j < size - 3 ? mirror(size - 3, j) : V{}, columns_[j].image[0] = V{};
      sweep<2, 1>(size - 2);
    }
  }

  // X ← w G with G = X (I − X′X)⁻¹, for X′ = Σ z (u vᵀ − v uᵀ). It returns w = √det(I − X′X).
  // The last factor of w vanishes at half of all pure points, so nothing is divided by it.
  //
  // A mode brings the factor f = 1 + z uᵀGv, and G ← G + (z/f)(b aᵀ − a bᵀ) with a = Gu and b = Gv.
  // axis(2 mode, j) is u_j, and axis(2 mode + 1, j) is v_j.
  template <class Axis>
  V resolve(Axis axis, const Scalar<V>* z) {
    V w = broadcast<V>(1);
    for (int mode = 0;; mode++) {
      for (int j = 0; j < n; j++)
        for (int k = 0; k < 2; k++)
          columns_[j].probe[k] = axis(2 * mode + k, j), columns_[j].image[k] = V{};
      mode ? sweep<1, 2>(n) : sweep<0, 2>(n);
      V pivot{};
      for (int j = 0; j < n; j++) pivot -= columns_[j].probe[0] * columns_[j].image[1];
      const V factor = 1 + z[mode] * pivot;
      const bool last = 2 * mode + 2 == n;
      const V gain = last ? z[mode] * w : factor <= 0 ? V{} : z[mode] / factor;
      for (int j = 0; j < n; j++)
        columns_[j].left[0] = gain * columns_[j].image[1],
        columns_[j].right[0] = columns_[j].image[0];
      w *= factor <= 0 ? V{} : factor;
      if (last) break;
    }
    for (V* entry = row(0); entry != row(n); entry++) *entry *= w;
    sweep<1, 0>(n);
    return w;
  }

 private:
  // The pending update is Σ left rightᵀ − right leftᵀ. A sweep also finds image = Xᵀ probe.
  struct Column {
    V left[3], right[3], probe[2], image[2];
  };
  // So many columns stay in the first-level cache while the triangle streams past.
  static constexpr int kStrip = 20'480 / sizeof(Column);

  int64_t place(int i, int j) const { return int64_t{n - 1 - i} * n + (n - 1 - j); }

  template <int Updates>
  static V updated(V entry, const Column& mine, const Column& theirs) {
    for (int k = 0; k < Updates; k++) {
      entry += mine.left[k] * theirs.right[k];
      entry -= mine.right[k] * theirs.left[k];
    }
    return entry;
  }

  // One pass over the block. Two rows share each column that is loaded, which leaves the
  // multiply-adds, and not the loads, to set the pace.
  template <int Updates, int Probes>
  FERMIQ_HOT void sweep(int size) {
    Column* columns = columns_.get();
    for (int start = 0; start < size; start += kStrip)
      for (int i = size - 1; i > start; i -= 2) {
        const int stop = std::min(i - 1, start + kStrip);
        V *upper = row(i), *lower = row(i - 1);
        if (i - 1 < start + kStrip) {
          const V between = updated<Updates>(upper[i - 1], columns[i], columns[i - 1]);
          upper[i - 1] = between;
          for (int k = 0; k < Probes; k++) {
            columns[i - 1].image[k] += between * columns[i].probe[k];
            columns[i].image[k] -= between * columns[i - 1].probe[k];
          }
        }
        // With few registers, two probes need a loop of their own.
        if constexpr (Probes < 2 || Updates == 0 || kRegisters > 16) {
          two_rows<Updates, Probes>(upper, lower, columns, i, start, stop);
        } else {
          two_rows<Updates, 0>(upper, lower, columns, i, start, stop);
          two_rows<0, Probes>(upper, lower, columns, i, start, stop);
        }
      }
  }

  template <int Updates, int Probes>
  static void two_rows(V* __restrict upper, V* __restrict lower, Column* __restrict columns, int i,
                       int start, int stop) {
    Column top{}, bottom{};
    for (int k = 0; k < Updates; k++) {
      top.left[k] = columns[i].left[k], top.right[k] = columns[i].right[k];
      bottom.left[k] = columns[i - 1].left[k], bottom.right[k] = columns[i - 1].right[k];
    }
    for (int k = 0; k < Probes; k++) {
      top.probe[k] = columns[i].probe[k], top.image[k] = columns[i].image[k];
      bottom.probe[k] = columns[i - 1].probe[k], bottom.image[k] = columns[i - 1].image[k];
    }
#pragma GCC unroll 1
    for (int j = start; j < stop; j++) {
      Column& column = columns[j];
      const V a = updated<Updates>(upper[j], top, column);
      const V b = updated<Updates>(lower[j], bottom, column);
      for (int k = 0; k < Probes; k++) {
        top.image[k] -= a * column.probe[k], bottom.image[k] -= b * column.probe[k];
        column.image[k] = column.image[k] + a * top.probe[k] + b * bottom.probe[k];
      }
      if constexpr (Updates > 0) upper[j] = a, lower[j] = b;
    }
    for (int k = 0; k < Probes; k++)
      columns[i].image[k] = top.image[k], columns[i - 1].image[k] = bottom.image[k];
  }

  template <class Mirror>
  void aim(int size, int first, int second, Mirror mirror) {
    for (int j = 0; j < size; j++) {
      Column& column = columns_[j];
      column.probe[0] = j < first && first > 1 ? mirror(first, j) : V{};
      column.probe[1] = j < second && second > 1 ? mirror(second, j) : V{};
      column.image[0] = column.image[1] = V{};
    }
  }

  // Makes the two probes' reflections the pending update, and returns their overlap.
  V settle(int size) {
    V overlap{}, crossed{};
    for (int j = 0; j < size; j++) {
      overlap += columns_[j].probe[0] * columns_[j].probe[1];
      crossed += columns_[j].image[0] * columns_[j].probe[1];
    }
    for (int j = 0; j < size; j++) {
      Column& column = columns_[j];
      column.left[0] = column.image[0];
      column.left[1] = column.image[1] + crossed * column.probe[0] - overlap * column.image[0];
      column.right[0] = column.probe[0], column.right[1] = column.probe[1];
    }
    return overlap;
  }

  void reflect_row(V* __restrict entries, int size, V overlap) const {
    const Column* columns = columns_.get();
    V first{}, second{};
    for (int j = 0; j < size; j++)
      first += entries[j] * columns[j].right[0], second += entries[j] * columns[j].right[1];
    second -= overlap * first;
    for (int j = 0; j < size; j++)
      entries[j] = entries[j] - first * columns[j].right[0] - second * columns[j].right[1];
  }

  template <int Pending, class Gain>
  void take_mode(int size, Gain gain) {
    const V *a = row(size - 1), *b = row(size - 2);
    const Column upper = columns_[size - 1], lower = columns_[size - 2];
    const V factor = gain((n - size) / 2, updated<Pending>(a[size - 2], upper, lower));
    for (int j = 0; j < size - 2; j++) {
      Column& column = columns_[j];
      column.left[Pending] = factor * updated<Pending>(b[j], lower, column);
      column.right[Pending] = updated<Pending>(a[j], upper, column);
    }
  }

  std::unique_ptr<V[]> entries_;
  std::unique_ptr<Column[]> columns_;
};

}  // namespace fermiq
