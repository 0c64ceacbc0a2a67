// The two halves of the transformation to orbitals. A slab is never stored: it goes at once into
// the first half, and into the frozen core's field.
#pragma once

#include "../dense/integrals.hpp"
#include "slab.hpp"
#include "turn.hpp"

namespace diagccmc::atomic {

// Of one spin and irrep, as [row of a bra][pair of orbitals].
struct Half {
    double* values;
    int64_t stride;
};

// A pair of shells, and its kets.
struct Bra {
    int pair;
    Kets kets;
    int end;  // of the functions in those kets
};

struct Spin {
    const Turn* turn;
    std::vector<Half> halves;  // by irrep
    const double* density;     // of the frozen core, or null
};

struct FirstHalf {
    const ShellPairs &bras, &kets;
    const int64_t* ket_rows;   // by [λ][σ]
    const int64_t* functions;  // μ and ν, by row of a bra
    const int64_t* targets;    // by [irrep][row of a bra], its row in a half, or -1
    std::vector<Spin> spins;
    Hermite hermite{std::max(bras.highest(), kets.highest())};

    // In doubles, for one thread.
    static int64_t scratch_size(const ShellPairs& bras, const ShellPairs& kets, const Turn& turn) {
        int64_t tallest = 0;
        for (const ShellPair& each : bras.pairs)
            tallest = std::max(tallest, Slabs::registers_of(each) * L::count);
        return kets.rows.back() * (tallest + Turn::widest) + turn.scratch_size();
    }

    // `fields` are by [spin][μ][ν].
    void add(const Bra& bra, double* fields, double* scratch) const {
        static thread_local Slabs slabs;
        const ShellPair& pair = bras.pairs[bra.pair];
        const Slab slab{scratch,
                        Slabs::registers_of(pair) * L::count,
                        kets.rows[bra.kets.end],
                        {bras.rows[bra.pair], pair.size},
                        bra.end};
        slabs.fill(hermite, pair, kets, bra.kets, reinterpret_cast<Values*>(scratch));
        for (int irrep = 0; irrep < std::ssize(spins[0].halves); ++irrep)
            turn(slab, irrep, scratch + slab.height * slab.stride);
        if (spins[0].density) add_fields(slab, fields);
    }

private:
    struct Slab {
        const double* values;
        int64_t stride, height;
        Range rows;  // of the bra
        int end;
    };

    int64_t n() const { return spins[0].turn->n_functions; }

    void turn(const Slab& slab, int irrep, double* scratch) const {
        const int64_t* to = targets + irrep * bras.rows.back() + slab.rows.first;
        std::vector<int> columns;
        for (int k = 0; k < slab.rows.size; ++k)
            if (to[k] >= 0) columns.push_back(k);
        each_panel(ceiling(columns.size(), L::count), [&](int64_t first, auto width) {
            constexpr int64_t size = width * L::count;
            const std::span some(&columns[first * L::count],
                                 std::min<int64_t>(size, columns.size() - first * L::count));
            for (int64_t i = 0; i < slab.height; ++i)
                for (int64_t j = 0; j < size; ++j)
                    scratch[i * size + j] =
                        j < std::ssize(some) ? slab.values[i * slab.stride + some[j]] : 0;
            const auto line = [&](int lambda, int sigma) {
                const int64_t row = ket_rows[lambda * n() + sigma];
                return row < slab.height ? scratch + row * size : nullptr;
            };
            for (const Spin& spin : spins) {
                const auto [half, stride] = spin.halves[irrep];
                std::array<double*, size> rows;
                for (size_t j = 0; j < some.size(); ++j) rows[j] = half + to[some[j]] * stride;
                const auto take = [&](int place, const auto& sums) {
                    for (size_t j = 0; j < some.size(); ++j)
                        rows[j][place] = sums[j / L::count].values[j % L::count];
                };
                spin.turn->apply<width>(irrep, slab.end, line, take, scratch + slab.height * size);
            }
        });
    }

    // Coulomb less exchange. Their transposes are the other half.
    void add_fields(const Slab& slab, double* fields) const {
        const int64_t size = slab.rows.size, end = slab.end, n = this->n();
        const int64_t* own = functions + 2 * slab.rows.first;
        const auto total = [&](int64_t k) { return spins[0].density[k] + spins.back().density[k]; };
        const auto each_line = [&](auto&& visit) {
            for (int64_t lambda = 0; lambda < end; ++lambda)
                for (int64_t sigma = 0; sigma < end; ++sigma)
                    if (const int64_t row = ket_rows[lambda * n + sigma]; row < slab.height)
                        visit(lambda, sigma, slab.values + row * slab.stride);
        };
        // A row stands for both orders of its functions, unless the other is a row too.
        const double orders = own[0] == own[1] ? 0.5 : 1;
        std::vector<double> of_bra(size), on_bra(size), given(2 * end * size), made(2 * end * size);
        for (int64_t k = 0; k < size; ++k) of_bra[k] = total(own[2 * k] * n + own[2 * k + 1]);
        each_line([&](int64_t lambda, int64_t sigma, const double* line) {
            const double density = total(lambda * n + sigma);
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (int64_t k = 0; k < size; ++k)
                sum += of_bra[k] * line[k], on_bra[k] += density * line[k];
            for (size_t s = 0; s < spins.size(); ++s)
                fields[(s * n + lambda) * n + sigma] += orders * sum;
        });
        for (const Spin& spin : spins) {
            // Both are [λ][μ or ν][row].
            const auto each_entry = [&](auto&& visit) {
                for (int64_t lambda = 0, at = 0; lambda < end; ++lambda)
                    for (int side : {0, 1})
                        for (int64_t k = 0; k < size; ++k) visit(at++, lambda, 2 * k + side);
            };
            each_entry([&](int64_t at, int64_t lambda, int64_t k) {
                given[at] = spin.density[own[k ^ 1] * n + lambda], made[at] = 0;
            });
            each_line([&](int64_t lambda, int64_t sigma, const double* line) {
                for (int side : {0, 1})
#pragma omp simd
                    for (int64_t k = 0; k < size; ++k)
                        made[(2 * lambda + side) * size + k] +=
                            given[(2 * sigma + side) * size + k] * line[k];
            });
            each_entry([&](int64_t at, int64_t lambda, int64_t k) {
                fields[own[k] * n + lambda] -= orders * made[at];
            });
            for (int64_t k = 0; k < size; ++k)
                fields[own[2 * k] * n + own[2 * k + 1]] += orders * on_bra[k];
            fields += n * n;
        }
    }
};

// Turns the bras of some columns of a half, and calls take(place of the pair, first column,
// values). `rows` has the row of each [μ][ν], or -1.
void second_half(const Turn& turn, int irrep, Half half, const int64_t* rows, Range columns,
                 double* scratch, auto&& take) {
    const int64_t n = turn.n_functions;
    each_panel(ceiling(columns.size, L::count), [&](int64_t first, auto width) {
        const int64_t edge = columns.first + first * L::count;
        const auto line = [&](int mu, int nu) {
            const int64_t row = rows[mu * n + nu];
            return row < 0 ? nullptr : half.values + row * half.stride + edge;
        };
        turn.apply<width>(
            irrep, n, line,
            [&](int place, const auto& sums) {
                take(place, edge,
                     std::span(reinterpret_cast<const double*>(&sums),
                               std::min(width * L::count, columns.end() - edge)));
            },
            scratch);
    });
}

}  // namespace diagccmc::atomic
