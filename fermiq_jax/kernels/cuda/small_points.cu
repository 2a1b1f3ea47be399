// Points of up to eight modes. A thread holds a whole triangle in its registers, and arrays have
// their lanes last. A block is one warp, and serves one pool. See gaussian.cuh.
//
// `frame` holds the reflections that lead to the state's frame. The sums of weighted points are in
// the user's basis, and everything else that a state touches is in its frame.
#include "gaussian.cuh"

template <class Use>
DEVICE void each_from(int first, Use use) {
  UNROLLED for (int i = 0; i < N; i++)
    if (i >= first) use(i);
}

struct Triangle {
  Real x[N][N];

  template <class Use>
  DEVICE void each(Use use) {
    UNROLLED for (int p = 0; p < N; p++) {
      each_from(p + 1, [&](int q) { use(p, q, x[p][q]); });
    }
  }

  // X ← H X H, where v starts at coordinate `first`. Rows before `from` are left alone.
  DEVICE void reflect(const Real (&v)[N], Real scale, int first, int from) {
    Real image[N];
    each_from(from, [&](int p) {
      // Adding −0 costs nothing, where the compiler must keep an added 0.
      image[p] = -0.0f;
      each_from(first, [&](int q) {
        if (q != p) image[p] += (p < q ? x[p][q] : -x[q][p]) * v[q];
      });
      image[p] *= scale;
    });
    each([&](int p, int q, Real& entry) {
      if (p >= from && q >= first) entry -= image[p] * v[q];
      if (p >= first) entry += v[p] * image[q];
    });
  }

  // A random rotation of the tridiagonal matrix with the couplings link(p), from the last row up.
  template <class Link>
  DEVICE void draw(Bits key, Word number, Link link) {
    Normals two{};
    UNROLLED for (int m = 1; m <= LARGEST; m++) {
      const int first = N - m;
      Real v[N], squared = -0.0f;
      each_from(first, [&](int q) {
        const int row = pairs(m) + q - first;
        if (row % 2 == 0) two = normals(threefry(key, number, row / 2));
        v[q] = row % 2 ? two.second : two.first;
        squared += v[q] * v[q];
      });
      Real t = first ? link(first - 1) : 0;
      if (ORIENT) t = copysign(t, v[first]);
      if (first) x[first - 1][first] = t;
      if (m == 1) continue;
      const Reflection h(v[first], squared);
      v[first] = h.head;
      reflect(v, h.scale, first, first);
      if (!first) continue;
      const Real along = -t * h.head * h.scale;
      x[first - 1][first] += along * h.head;
      each_from(first + 1, [&](int q) { x[first - 1][q] = along * v[q]; });
    }
  }

  // X ← keep · X + gain (b aᵀ − a bᵀ) for the columns of one mode, on the rows `from` on.
  DEVICE void update(int mode, Real keep, Real gain, int from) {
    Real a[N], b[N];
    const auto at = [&](int p, int q) { return p < q ? x[p][q] : p > q ? -x[q][p] : Real(0); };
    each_from(from, [&](int p) { a[p] = at(p, 2 * mode), b[p] = gain * at(p, 2 * mode + 1); });
    each([&](int p, int q, Real& entry) {
      if (p >= from) entry = keep * entry + b[p] * a[q] - a[p] * b[q];
    });
  }
};

// The warp's points, turned so that each thread adds up a few entries of all of them.
struct Pool {
  static constexpr int kOwn = (kEntries + kWarp - 1) / kWarp, kFours = kWarp / 4;
  // One more four in each row keeps the threads on different banks.
  Four<Real> entries[POOLED ? kEntries : 1][kFours + 1], factors[kFours];

  DEVICE Real& entry(int p, int q) {
    return entries[entry_of(p, q)][threadIdx.x / 4].at[threadIdx.x % 4];
  }

  DEVICE void add(Real factor, Real (&sums)[kOwn]) {
    factors[threadIdx.x / 4].at[threadIdx.x % 4] = factor;
    __syncwarp();
    UNROLLED for (int four = 0; four < kFours; four++) {
      const Four<Real> weights = factors[four];
      UNROLLED for (int k = 0; k < kOwn; k++) {
        const Four<Real> values = entries[min(kWarp * k + int(threadIdx.x), kEntries - 1)][four];
        UNROLLED for (int i = 0; i < 4; i++) sums[k] += weights.at[i] * values.at[i];
      }
    }
  }
};

extern "C" __global__ void __launch_bounds__(kWarp)
    small_points(const Tile* given_tile, const Real* given, const Real* frame, const Real* z,
                 Real* points, Real* weights, Real* found) {
  constexpr bool kTurns = TASK == kWeights || TASK == kSlopes;
  __shared__ Pool pool;
  __shared__ __align__(16) Real mirrors[N - 1][N], levels[kModes];
  __shared__ Setting setting;
  setting.keep(*given_tile);
  for (int i = threadIdx.x; kTurns && i < (N - 1) * N; i += kWarp) mirrors[i / N][i % N] = frame[i];
  if (TASK != kPoints && threadIdx.x < kModes) levels[threadIdx.x] = z[threadIdx.x];
  Real sums[Pool::kOwn] = {};

  const int all = POOLED ? given_tile->filled : given_tile->pool;
  ROLLED for (int done = 0; done < all; done += kWarp) {
    __syncwarp();
    const Tile tile = setting.tile;
    // A thread with no lane of its own repeats the pool's last, and writes nothing.
    const bool has_lane = done + int(threadIdx.x) < tile.pool;
    const int lane = blockIdx.x * tile.pool + min(done + int(threadIdx.x), tile.pool - 1);
    const int place = tile.place(lane);
    const auto at = [&](int row) { return Index(row) * tile.lanes + lane; };
    Triangle point;
    const auto write = [&](Real* out) {
      if (has_lane) point.each([&](int p, int q, Real entry) { out[at(entry_of(p, q))] = entry; });
    };

    if (LARGEST) {
      point.draw(setting.directions, tile.low + place, [&](int p) { return given[at(p)]; });
    } else {
      point.each([&](int p, int q, Real& entry) { entry = given[at(entry_of(p, q))]; });
    }
    if (POOLED) point.each([&](int p, int q, Real entry) { pool.entry(p, q) = entry; });
    if (TASK == kSlopes) {
      UNROLLED for (int c = 0; c < N - 1; c++) point.reflect(mirrors[c], 1, c, 0);
    }
    if (TASK == kPoints || (TASK == kSlopes && LARGEST)) write(points);
    if (TASK == kPoints) continue;

    Weight weight;
    Real signs[kModes];
    Bits bits{};
    UNROLLED for (int mode = 0; mode < kModes; mode++) {
      const int c = 2 * mode;
      const bool last = TASK == kSlopes && mode == kModes - 1;
      // Two reflections settle a mode, and the later ones need never be applied to it.
      if (TASK == kWeights) point.reflect(mirrors[c], 1, c, c);
      if (TASK == kWeights && c + 2 < N) point.reflect(mirrors[c + 1], 1, c + 1, c);
      if (TASK == kSigns && mode % 2 == 0)
        bits = threefry(setting.measurement, tile.low + place, mode / 2);
      const float threshold = symmetric_uniform(mode % 2 ? bits.second : bits.first);
      if (last) weight.take_last(levels[mode], point.x[c][c + 1]);
      if (!last) weight.take(levels[mode], point.x[c][c + 1], threshold);
      point.update(mode, last ? weight.w : 1, weight.gain, TASK == kSlopes ? 0 : c + 2);
      signs[mode] = weight.sign;
      if (TASK == kSigns && !POOLED && has_lane) found[at(mode)] = weight.sign;
    }
    if (has_lane) weights[lane] = weight.w;
    if (TASK == kSlopes) write(found);
    if (!POOLED) continue;

    point.each([&](int p, int q, Real) {
      if (TASK != kSigns || (p % 2 && q % 2)) return;
      pool.entry(p, q) *= (p % 2 ? 1 : signs[p / 2]) * (q % 2 ? 1 : signs[q / 2]);
    });
    const Real factor = TASK == kSigns ? 1 : weight.w - BASELINE;
    pool.add(has_lane && place < tile.count ? factor : 0, sums);
  }

  UNROLLED for (int k = 0; POOLED && k < Pool::kOwn; k++) {
    const int entry = kWarp * k + threadIdx.x;
    if (entry < kEntries) found[Index(entry) * gridDim.x + blockIdx.x] = sums[k];
  }
}
