// The two-electron integrals, each stored once, and what is read from them.
#pragma once

#include "../common/parallel.hpp"
#include "gemm.hpp"
#include "layout.hpp"

namespace diagccmc::dense {

// Pairs of orbitals are numbered irrep by irrep. Among those of one irrep, (P|Q) is a triangle:
// it lies at starts[P] + Q for P >= Q.
struct Triangles {
    const int64_t* starts;
    const int8_t* irreps;

    int64_t at(int64_t p, int64_t q) const { return p >= q ? starts[p] + q : starts[q] + p; }

    // Calls visit(k, place) for each allowed element k of the matrix [rows][columns]. It goes by
    // squares, as half of the elements are read down the triangle's columns.
    template <class Visit>
    void each(std::span<const int64_t> rows, std::span<const int64_t> columns,
              Visit&& visit) const {
        constexpr size_t edge = 64;
        for (size_t top = 0; top < rows.size(); top += edge)
            for (size_t left = 0; left < columns.size(); left += edge)
                for (size_t i = top; i < std::min(top + edge, rows.size()); ++i)
                    for (size_t j = left; j < std::min(left + edge, columns.size()); ++j)
                        if (irreps[rows[i]] == irreps[columns[j]])
                            visit(i * columns.size() + j, at(rows[i], columns[j]));
    }
};

// The integrals by line. `pairs` is [p][q], and negative if the two spins differ.
struct Repulsion {
    const double* values;
    Triangles triangles;
    const int64_t* pairs;
    int n_lines;

    // The caller sees to the irreps.
    double operator()(int p, int q, int r, int s) const {
        const int64_t left = pairs[p * n_lines + q];
        return left < 0 ? 0 : values[triangles.at(left, pairs[r * n_lines + s])];
    }
};

// Writes sign × <pr||qs>. The creators p < r are Y's holes and X's particles.
template <class Real>
void fill_vertex(const Layout& layout, const Repulsion& repulsion, int sign, int threads,
                 Real* out) {
    const Side &holes = layout.holes, &particles = layout.particles;
    const int n_holes = holes.tables.of_line.size();
    const auto take = [](const Strings& strings, Id id, int shift, int* lines) {
        for (int k = 0; k < strings.length; ++k) lines[k] = strings.lines(id)[k] + shift;
    };
    for (const Block& block : layout.blocks) {
        const int64_t width = particles.size(block.charge);
        const int parts = width * block.rows.size() > least_shared ? threads : 1;
        parallel(parts, [&](int part) {
            const Range some = part_of(width, part, parts);
            for (size_t k = 0; k < block.rows.size(); ++k) {
                int creators[2] = {}, annihilators[2] = {};
                holes.each(block.charge, {block.rows[k], 1}, [&](Pair pair) {
                    take(holes.y, pair.y, 0, creators), take(holes.x, pair.x, 0, annihilators);
                });
                Real* next = out + block.offset + k * width + some.first;
                const auto fill = [&]<int n_x, int n_y>() {
                    particles.each(block.charge, some, [&](Pair pair) {
                        const Line *x = particles.x.lines(pair.x), *y = particles.y.lines(pair.y);
                        const int p = n_x > 1 ? x[0] + n_holes : creators[0];
                        const int r = n_x ? x[n_x - 1] + n_holes : creators[1];
                        const int q = n_y > 1 ? y[0] + n_holes : annihilators[0];
                        const int s = n_y ? y[n_y - 1] + n_holes : annihilators[1];
                        *next++ = sign * (repulsion(p, q, r, s) - repulsion(p, s, r, q));
                    });
                };
                unrolled<9>([&](auto n) {
                    if (n == 3 * particles.x.length + particles.y.length)
                        fill.template operator()<n / 3, n % 3>();
                });
            }
        });
    }
}

}  // namespace diagccmc::dense
