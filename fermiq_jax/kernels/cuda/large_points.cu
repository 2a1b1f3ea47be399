// Points of 9 to 32 modes. A team of threads holds one, each thread ROWS rows of it, and arrays of
// matrices have their lanes first. A block has TEAMS teams, and each serves one pool. See
// gaussian.cuh.
//
// A draw is X = O T Oᵀ for a tridiagonal T. Each row of O passes through all the reflections by
// itself, so the threads never wait for a sum over the team. Starting from the rows of Fᵀ gives
// Fᵀ X F at the same cost, for the orthogonal F in `frame`. Everything else is in that frame.
#include "gaussian.cuh"

constexpr int kTeam = N / ROWS, kFours = (N + 3) / 4;
// The reflections and the elimination run in stages, each over a fixed number of columns.
constexpr int kStage = 8;

// An odd number of fours keeps the rows of a matrix on different banks.
struct Vector {
  Four<Real> fours[kFours | 1];

  DEVICE Real& operator[](int i) { return fours[i / 4].at[i % 4]; }

  // Calls use(i, entry) for from ≤ i < to, with one load for four of them.
  template <class Use>
  DEVICE void each(int from, int to, Use use) const {
    UNROLLED for (int four = 0; four < kFours; four++) {
      if (4 * four + 4 <= from || to <= 4 * four) continue;
      const Four<Real> entries = fours[four];
      UNROLLED for (int i = 0; i < 4; i++)
        if (from <= 4 * four + i && 4 * four + i < to) use(4 * four + i, entries.at[i]);
    }
  }
};

// What a team shares. A point stands as X[p, q] = board[q][p] − board[p][q].
struct Shared {
  Vector board[N], links, scales;
  // A mode's two columns. The modes take the pages in turn, which spares a barrier.
  Vector a[2], b[2];
  Real signs[N];
  float thresholds[kModes + 1];
};

struct Member {
  Shared& team;
  const int rank;
  Real x[ROWS][N];

  DEVICE Member(Shared& shared, int place) : team(shared), rank(place) {}

  DEVICE int row(int r) const { return r * kTeam + rank; }

  // The columns that hold row r's part of the lower triangle, whichever thread this is.
  DEVICE static int reach(int r) { return (r + 1) * kTeam; }

  // Row m − 1 of the board becomes the vector of reflection m, and `links` the couplings link(p).
  template <class Link>
  DEVICE void draw_reflections(Bits key, Word number, Link link) {
    UNROLLED for (int r = 0; r < ROWS; r++) {
      UNROLLED for (int four = 0; four < kFours; four++) team.board[row(r)].fours[four] = {};
    }
    __syncthreads();
    _Pragma("unroll 2") for (int i = 2 * rank; i < pairs(LARGEST + 1); i += 2 * kTeam) {
      const Normals two = normals(threefry(key, number, i / 2));
      const int m = int(0.5f + sqrtf(2 * i + 1)), q = N - m + i - pairs(m);
      team.board[m - 1][q] = two.first;
      if (q + 1 < N) team.board[m - 1][q + 1] = two.second;
      if (q + 1 == N && m < LARGEST) team.board[m][N - m - 1] = two.second;
    }
    __syncthreads();
    UNROLLED for (int r = 0; r < ROWS; r++) {
      const int first = N - 1 - row(r);
      Vector& v = team.board[row(r)];
      Real squared = 0;
      v.each(N - reach(r), N, [&](int, Real entry) { squared += entry * entry; });
      const Real t = first ? link(first - 1) : 0;
      if (first) team.links[first - 1] = ORIENT ? copysign(t, v[first]) : t;
      const Reflection h(v[first], squared);
      v[first] = h.head, team.scales[row(r)] = h.scale;
    }
    __syncthreads();
  }

  // The rows of Fᵀ O.
  DEVICE void reflect(const Real* frame) {
    UNROLLED for (int r = 0; r < ROWS; r++) {
      UNROLLED for (int q = 0; q < N; q++) x[r][q] = frame[q * N + row(r)];
    }
    UNROLLED for (int start = 0; start < N - 1; start += kStage) {
      const int end = min(start + kStage, N - 1);
      ROLLED for (int first = max(start, N - LARGEST); first < end; first++) {
        const Vector& v = team.board[N - 1 - first];
        Real halves[ROWS][2] = {}, along[ROWS];
        v.each(start, N, [&](int q, Real entry) {
          UNROLLED for (int r = 0; r < ROWS; r++) halves[r][q % 2] += x[r][q] * entry;
        });
        UNROLLED for (int r = 0; r < ROWS; r++)
          along[r] = (halves[r][0] + halves[r][1]) * team.scales[N - 1 - first];
        v.each(start, N, [&](int q, Real entry) {
          UNROLLED for (int r = 0; r < ROWS; r++) x[r][q] -= along[r] * entry;
        });
      }
    }
  }

  // T joins even coordinates to odd ones, so the even columns of O T and of O give half of O T Oᵀ.
  DEVICE void multiply() {
    Real coupled[ROWS][kModes];
    __syncthreads();
    UNROLLED for (int r = 0; r < ROWS; r++) {
      UNROLLED for (int k = 0; k < kModes; k++) {
        team.board[row(r)][k] = x[r][2 * k];
        coupled[r][k] = -x[r][2 * k + 1] * team.links[2 * k];
        if (k) coupled[r][k] += x[r][2 * k - 1] * team.links[2 * k - 1];
      }
    }
    __syncthreads();
    ROLLED for (int q = 0; q < N; q += 2) {
      Real half[2][ROWS] = {};
      UNROLLED for (int i = 0; i < 2; i++) {
        team.board[q + i].each(0, kModes, [&](int k, Real entry) {
          UNROLLED for (int r = 0; r < ROWS; r++) half[i][r] += coupled[r][k] * entry;
        });
      }
      __syncthreads();
      UNROLLED for (int r = 0; r < ROWS; r++)
        team.board[q][row(r)] = half[0][r], team.board[q + 1][row(r)] = half[1][r];
    }
  }

  DEVICE void read(const Real* triangle) {
    UNROLLED for (int r = 0; r < ROWS; r++) {
      for (int q = 0; q < N; q++)
        team.board[q][row(r)] = q < row(r) ? -triangle[entry_of(q, row(r))] : 0;
    }
  }

  // Calls use(r, q, X[row(r), q]) for the board's point, in whole rows or as far as they reach.
  template <class Use>
  DEVICE void each_entry(bool whole, Use use) {
    UNROLLED for (int r = 0; r < ROWS; r++) {
      team.board[row(r)].each(0, whole ? N : reach(r), [&](int q, Real entry) {
        use(r, q, team.board[q][row(r)] - entry);
      });
    }
  }

  DEVICE void write(Real* triangle) const {
    UNROLLED for (int r = 0; r < ROWS; r++) {
      UNROLLED for (int q = 0; q < N; q++)
        if (q < reach(r) && q < row(r)) triangle[entry_of(q, row(r))] = -x[r][q];
    }
  }

  // One mode's step, on the columns from its own on, or with `whole` on all of them. The columns
  // move two places to the left, round and round. So the mode's own are always the first, and a
  // loop over the modes can hold them in registers. At least `gone` columns have been eliminated.
  DEVICE void step(int mode, Real z, int gone, bool whole, bool last, Weight& weight) {
    Vector &a = team.a[mode % 2], &b = team.b[mode % 2];
    const auto width = [&](int r) { return whole ? N : reach(r) - gone; };
    UNROLLED for (int r = 0; r < ROWS; r++) {
      const int place = row(r) - 2 * mode + (row(r) < 2 * mode ? N : 0);
      if (width(r) > 0) a[place] = x[r][0], b[place] = x[r][1];
    }
    __syncthreads();
    const float threshold = TASK == kSigns ? team.thresholds[mode] : 0;
    last ? weight.take_last(z, -a[1]) : weight.take(z, -a[1], threshold);
    if (TASK == kSigns && rank == 0)
      team.signs[2 * mode] = weight.sign, team.signs[2 * mode + 1] = 1;
    UNROLLED for (int r = 0; r < ROWS; r++) {
      const Real own_a = weight.gain * x[r][0], own_b = weight.gain * x[r][1];
      Real moved[N];
      a.each(0, width(r), [&](int q, Real entry) {
        moved[q] = (last ? weight.w : 1) * x[r][q] + own_b * entry;
      });
      b.each(whole ? 0 : 2, width(r), [&](int q, Real entry) {
        x[r][(q + N - 2) % N] = moved[q] - own_a * entry;
      });
    }
  }

  // Returns w. For the slopes, it leaves them in place of the point.
  DEVICE Real eliminate(const Real* z) {
    Weight weight;
    if (TASK == kSlopes) {
      ROLLED for (int mode = 0; mode + 1 < kModes; mode++)
        step(mode, z[mode], 0, true, false, weight);
      step(kModes - 1, z[kModes - 1], 0, true, true, weight);
    }
    UNROLLED for (int gone = 0; TASK != kSlopes && gone < N; gone += kStage) {
      ROLLED for (int mode = gone / 2; 2 * mode < min(gone + kStage, N); mode++)
        step(mode, z[mode], gone, false, false, weight);
    }
    return weight.w;
  }

  // The sums are a square matrix, of which the upper triangle is whole. With no branch to keep to
  // that triangle, all the loads can wait at once.
  DEVICE void add_to(Real* sums, Real factor) {
    each_entry(false, [&](int r, int q, Real entry) {
      if (TASK == kSigns) entry *= team.signs[q] * team.signs[row(r)];
      sums[q * N + row(r)] -= factor * entry;
    });
  }
};

extern "C" __global__ void __launch_bounds__(TEAMS* kTeam, 1)
    large_points(const Tile* given_tile, const Real* given, const Real* frame, const Real* z,
                 Real* points, Real* weights, Real* found) {
  __shared__ Shared teams[TEAMS];
  __shared__ Setting setting;
  setting.keep(*given_tile);
  __syncthreads();
  const Tile& tile = setting.tile;
  Member member(teams[threadIdx.x / kTeam], threadIdx.x % kTeam);
  // A team with no pool of its own repeats the last, and writes nothing.
  const int pools = tile.lanes / tile.pool, asked = blockIdx.x * TEAMS + threadIdx.x / kTeam;
  const int pool = min(asked, pools - 1);
  const bool writes = asked < pools;
  Real* sums = found + Index(POOLED ? pool : 0) * N * N;
  for (int i = member.rank; POOLED && writes && i < N * N; i += kTeam) sums[i] = 0;

  ROLLED for (int done = 0; done < (POOLED ? tile.filled : tile.pool); done++) {
    const int lane = pool * tile.pool + done, place = tile.place(lane);
    const Word number = tile.low + place;
    const Index start = Index(lane) * kEntries;
    __syncthreads();
    if (LARGEST) {
      const auto link = [&](int p) { return given[Index(p) * tile.lanes + lane]; };
      member.draw_reflections(setting.directions, number, link);
      member.reflect(frame);
      member.multiply();
    } else {
      member.read(given + start);
    }
    if (const int mode = 2 * member.rank; TASK == kSigns && mode < kModes) {
      const Bits bits = threefry(setting.measurement, number, member.rank);
      member.team.thresholds[mode] = symmetric_uniform(bits.first);
      member.team.thresholds[mode + 1] = symmetric_uniform(bits.second);
    }
    __syncthreads();
    member.each_entry(TASK == kSlopes, [&](int r, int q, Real entry) { member.x[r][q] = entry; });
    if (writes && (TASK == kPoints || (TASK == kSlopes && LARGEST))) member.write(points + start);
    if (TASK == kPoints) continue;

    const Real w = member.eliminate(z);
    __syncthreads();
    if (!writes) continue;
    if (member.rank == 0) weights[lane] = w;
    if (TASK == kSlopes) member.write(found + start);
    if (TASK == kSigns && !POOLED && member.rank < kModes)
      found[Index(member.rank) * tile.lanes + lane] = member.team.signs[2 * member.rank];
    if (POOLED && place < tile.count) member.add_to(sums, TASK == kSigns ? 1 : w - BASELINE);
  }
}
