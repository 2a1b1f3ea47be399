// The eigenvalues of a draw at any k and s, as the determinantal process of
// spaces/laws/spectrum.py, for M modes.
//
// Each eigenvalue is the first of its candidates to be kept. Four threads serve a draw, and try
// four candidates at once. A block is one warp.
#include "tile.cuh"

constexpr int kTeam = 4, kTeams = kWarp / kTeam, kFours = (M + 3) / 4;
constexpr Word kEveryThread = ~0u;

struct Recurrence {
  float centres[M], couplings[M], inverses[M];
};

// The orthonormal polynomials at one point, up to a common factor.
struct Polynomials {
  float at[4 * kFours] = {1}, squared = 1;

  DEVICE Polynomials(const Recurrence& terms, float direction, float logit) {
    const float t = 1 / (1 + expf(-direction * logit));
    UNROLLED for (int j = 1; j < M; j++) {
      const float behind = j > 1 ? terms.couplings[j - 2] * at[j - 2] : 0;
      at[j] = ((t - terms.centres[j - 1]) * at[j - 1] - behind) * terms.inverses[j - 1];
      squared += at[j] * at[j];
      if (j % 4 || squared < 1e12f) continue;
      const float scale = rsqrtf(squared);
      UNROLLED for (int i = 0; i <= j; i++) at[i] *= scale;
      squared = 1;
    }
  }

  DEVICE float along(const Four<float> (&row)[kFours][kTeams], int team) const {
    float sum = 0;
    UNROLLED for (int four = 0; four < kFours; four++) {
      const Four<float> entries = row[four][team];
      UNROLLED for (int i = 0; i < 4; i++) sum += entries.at[i] * at[4 * four + i];
    }
    return sum;
  }
};

DEVICE float interpolated(const float* table, float score) {
  const float position = (score / kNormalRange + 1) * ((KNOTS - 1) * 0.5f);
  const int knot = max(0, min(int(position), KNOTS - 2));
  return table[knot] + (position - knot) * (table[knot + 1] - table[knot]);
}

// Reflects the direction v into the last row of the basis, which is then left out.
DEVICE void shrink(Four<float> (&basis)[M][kFours][kTeams], const float (&v)[M][kTeams], int rank,
                   int team, int member) {
  float squared = 0;
  for (int i = 0; i < rank; i++) squared += v[i][team] * v[i][team];
  const float shift = copysignf(sqrtf(squared), v[rank - 1][team]);
  const float last = v[rank - 1][team] + shift, scale = 1 / (shift * last);
  for (int four = member; four < kFours; four += kTeam) {
    Four<float> along = basis[rank - 1][four][team];
    UNROLLED for (int j = 0; j < 4; j++) along.at[j] *= last;
    for (int i = 0; i + 1 < rank; i++) {
      const Four<float> row = basis[i][four][team];
      UNROLLED for (int j = 0; j < 4; j++) along.at[j] += v[i][team] * row.at[j];
    }
    for (int i = 0; i + 1 < rank; i++) {
      Four<float> row = basis[i][four][team];
      UNROLLED for (int j = 0; j < 4; j++) row.at[j] -= scale * v[i][team] * along.at[j];
      basis[i][four][team] = row;
    }
  }
}

extern "C" __global__ void __launch_bounds__(kWarp)
    spectrum(const Tile* given_tile, const Quantile* given_quantile, const float* table,
             const float* centres, const float* couplings, const float* direction, const int* tries,
             float* logits) {
  // Its rows span what is orthogonal to the polynomials at the eigenvalues found so far.
  __shared__ Four<float> basis[M][kFours][kTeams];
  __shared__ float parts[M][kTeams];
  __shared__ Recurrence terms;
  const Tile tile = *given_tile;
  const Quantile quantile = *given_quantile;
  const Bits key = tile.stream(kSpectrum);
  const int team = threadIdx.x / kTeam, member = threadIdx.x % kTeam;
  if (const int j = threadIdx.x; j < M) {
    terms.centres[j] = centres[j], terms.couplings[j] = couplings[j];
    terms.inverses[j] = 1 / couplings[j];
  }
  for (int first = blockIdx.x * kTeams; first < tile.lanes; first += gridDim.x * kTeams) {
    const int lane = first + team, place = lane < tile.lanes ? tile.place(lane) : tile.count;
    __syncwarp();
    for (int i = member; i < M; i += kTeam)
      for (int j = 0; j < 4 * kFours; j++) basis[i][j / 4][team].at[j % 4] = i == j;
    ROLLED for (int stage = 0; stage < M; stage++) {
      const int rank = M - stage;
      bool waiting = place < tile.count;
      float found = 0;
      __syncwarp();
      for (int attempt = member; __ballot_sync(kEveryThread, waiting); attempt += kTeam) {
        const Bits bits = threefry(key, tile.low + place, stage << 16 | attempt);
        const float logit = interpolated(table, quantile.score(bits.first));
        const Polynomials p(terms, *direction, logit);
        float inside = 0;
        ROLLED for (int i = 0; i < rank; i++) {
          const float part = p.along(basis[i], team);
          inside += part * part;
        }
        const bool kept = attempt + 1 >= tries[stage] || uniform(bits.second) * p.squared < inside;
        const Word votes = __ballot_sync(kEveryThread, kept) >> kTeam * team & 15;
        const int winner = kTeam * team + max(__ffs(votes) - 1, 0);
        const float chosen = __shfl_sync(kEveryThread, logit, winner);
        if (waiting && votes) found = chosen, waiting = false;
      }
      if (member == 0 && lane < tile.lanes) logits[Index(stage) * tile.lanes + lane] = found;
      if (rank == 1) break;
      const Polynomials p(terms, *direction, found);
      for (int i = member; i < rank; i += kTeam) parts[i][team] = p.along(basis[i], team);
      __syncwarp();
      shrink(basis, parts, rank, team, member);
    }
  }
}
