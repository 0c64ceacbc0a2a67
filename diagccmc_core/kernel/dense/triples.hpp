// The (T) of a closed shell over spatial orbitals: Rendell, Lee and Komornicki, Chem. Phys. Lett.
// 178, 462 (1991). For holes i, j, k, W[abc] is the sum over the six orders of (ia), (jb), (kc) of
//
//     Σ_d (ia|bd) t[kj, cd] − Σ_l t[il, ab] (jl|kc)  =  Σ_e left[i][ab][e] right[jk][e][c],
//
// where e runs over the orbitals d and l alike.
#pragma once

#include <numeric>

#include "blas.hpp"
#include "integrals.hpp"
#include "workspace.hpp"

namespace diagccmc::dense {

// Its products are made in the precision of `Real`, and their energies in double.
template <class Real>
class Triples {
public:
    using Holes = std::array<int, 3>;

    // The occupied orbitals come first, and the virtual ones are sorted by irrep.
    struct Given {
        const double* energies;
        const double *t1, *fock;  // [i][a]
        const double *t2, *ovov;  // [i][j][a][b]
        const double* ooov;       // (ij|ka)
    };

    Triples(const Given& given, std::vector<int> irreps, int n_occupied, int threads)
        : given_(given),
          irreps_(std::move(irreps)),
          o_(n_occupied),
          v_(irreps_.size() - o_),
          pairs_(v_ * v_),
          left_(o_),
          scratch_(threads) {
        for (int e = 0; e < o_ + v_; ++e) of_irrep_[irreps_[e]].push_back(e);
        for (int a = 0; a < v_; ++a) ++first_[irrep(a) + 1];
        for (int h = 0; h < 8; ++h) first_[h + 1] += first_[h];
        each_pair([&](int a, int b, int h) { pairs_[a * v_ + b] = n_pairs_[h]++; });
    }

    // Each hole must be given its integrals (ia|bd), by orbital, before any energy is asked for.
    void fill_left(int i, const Repulsion& repulsion) {
        const Offsets at = left_offsets(i);
        left_.at(i).resize(at[8]);
        parallel(scratch_.size(), v_, [&](int a) {
            for (int b = 0; b < v_; ++b) {
                const int h = irrep(a) ^ irrep(b);
                Real* row = left_[i].data() + at[h] + pairs_[a * v_ + b] * depth(i, h);
                for (int e : of_irrep_[irreps_[i] ^ h])
                    *row++ = e < o_ ? -square(given_.t2, i, e)[a * v_ + b]
                                    : repulsion(i, o_ + a, o_ + b, e);
            }
        });
    }

    // What each i >= j >= k adds to the energy: with T on the left, and with any `lambda` there,
    // which is this class made from Λ.
    std::vector<std::array<double, 2>> energies(const std::vector<Holes>& holes, Triples* lambda) {
        if (lambda && (lambda->irreps_ != irreps_ || lambda->scratch_.size() != scratch_.size()))
            throw std::invalid_argument("the two sides of (T) do not fit");
        std::vector<std::array<double, 2>> found(holes.size());
        std::atomic<size_t> next = 0;
        parallel(scratch_.size(), [&](int thread) {
            for (size_t k = next++; k < holes.size(); k = next++) {
                multiply_all(holes[k], scratch_[thread]);
                found[k][0] = energy(holes[k], scratch_[thread], scratch_[thread]);
                if (!lambda) continue;
                lambda->multiply_all(holes[k], lambda->scratch_[thread]);
                found[k][1] = lambda->energy(holes[k], lambda->scratch_[thread], scratch_[thread]);
            }
        });
        return found;
    }

private:
    friend class TriplesDerivatives;

    // The three strided reads of W stay in the cache within a cube of this edge.
    static constexpr int edge = 16;
    using Offsets = std::array<int64_t, 9>;  // of the matrices for each irrep of ab

    struct Scratch {
        // W[abc] = parts[0][ab][c] + parts[1][ca][b] + parts[2][cb][a]
        std::array<std::vector<Real>, 3> parts;
        std::vector<int64_t> rows;  // by ab, in each part
        std::vector<Real> right;
        std::array<std::vector<Real>, 2> swapped;  // left[i][ba] and left[j][ba]
        std::array<int, 2> swapped_for{-1, -1};
    };

    // For a >= b >= c, in each of their orders: the even ones first.
    struct Element {
        int lines[6][3];
        double W[6], V[6], gap, weight;

        // What the sum over spins makes of one side, before it meets the other.
        static std::array<double, 6> coupled(const double (&x)[6]) {
            const double even = x[0] + x[1] + x[2], odd = x[3] + x[4] + x[5];
            std::array<double, 6> found;
            for (int n = 0; n < 6; ++n)
                found[n] = 3 * x[n] + (n < 3 ? even - 2 * odd : odd - 2 * even);
            return found;
        }

        double energy() const {
            const auto side = coupled(V);
            return std::inner_product(W, W + 6, side.begin(), 0.0) * weight / gap;
        }
    };

    int irrep(int a) const { return irreps_[o_ + a]; }
    int count(int h) const { return first_[h + 1] - first_[h]; }
    int depth(int i, int h) const { return of_irrep_[irreps_[i] ^ h].size(); }
    const double* square(const double* all, int i, int j) const {
        return all + (i * o_ + j) * v_ * v_;
    }

    template <class Visit>
    void each_pair(Visit&& visit) const {
        for (int a = 0; a < v_; ++a)
            for (int b = 0; b < v_; ++b) visit(a, b, irrep(a) ^ irrep(b));
    }

    template <class Width>
    Offsets offsets(Width&& width) const {
        Offsets found{};
        for (int h = 0; h < 8; ++h) found[h + 1] = found[h] + n_pairs_[h] * width(h);
        return found;
    }
    Offsets left_offsets(int i) const {
        return offsets([&](int h) { return depth(i, h); });
    }

    // It is kept, as i and j change slowly.
    const Real* swapped(int i, int place, Scratch& scratch) const {
        std::vector<Real>& out = scratch.swapped[place];
        if (std::exchange(scratch.swapped_for[place], i) == i) return out.data();
        const Offsets at = left_offsets(i);
        out.resize(at[8]);
        each_pair([&](int a, int b, int h) {
            const int n = depth(i, h);
            std::copy_n(left_[i].data() + at[h] + pairs_[b * v_ + a] * n, n,
                        out.data() + at[h] + pairs_[a * v_ + b] * n);
        });
        return out.data();
    }

    void multiply_all(Holes holes, Scratch& scratch) const {
        const auto [i, j, k] = holes;
        const int total = irreps_[i] ^ irreps_[j] ^ irreps_[k];
        const Offsets at = offsets([&](int h) { return count(total ^ h); });
        scratch.rows.resize(v_ * v_);
        each_pair([&](int a, int b, int h) {
            scratch.rows[a * v_ + b] =
                at[h] + pairs_[a * v_ + b] * count(total ^ h) - first_[total ^ h];
        });
        const Real *ba_i = swapped(i, 0, scratch), *ba_j = swapped(j, 1, scratch);
        const std::pair<const Real*, Holes> orders[3][2] = {
            {{left_[i].data(), {i, j, k}}, {ba_j, {j, i, k}}},
            {{left_[k].data(), {k, i, j}}, {ba_i, {i, k, j}}},
            {{left_[k].data(), {k, j, i}}, {ba_j, {j, k, i}}}};
        for (int part = 0; part < 3; ++part) {
            scratch.parts[part].resize(at[8]);
            for (int h = 0; h < 8; ++h) {
                Real* out = scratch.parts[part].data() + at[h];
                bool adds = false;
                for (const auto& [left, order] : orders[part])
                    if (at[h + 1] > at[h] && depth(order[0], h))
                        add_product(left, order, h, std::exchange(adds, true), out, scratch.right);
                if (!adds) std::fill_n(out, at[h + 1] - at[h], Real(0));
            }
        }
    }

    void add_product(const Real* left, Holes holes, int h, bool adds, Real* out,
                     std::vector<Real>& right) const {
        const auto [i, j, k] = holes;
        const int of_c = irreps_[i] ^ irreps_[j] ^ irreps_[k] ^ h;
        fill_right(holes, h, right);
        multiply<Real>(n_pairs_[h], count(of_c), depth(i, h), 1, left + left_offsets(i)[h],
                         right.data(), false, adds, out);
    }

    // Calls visit(e, c) over the right matrix that goes with this irrep of ab.
    template <class Visit>
    void each_of_right(Holes holes, int h, Visit&& visit) const {
        const auto [i, j, k] = holes;
        const int of_c = irreps_[i] ^ irreps_[j] ^ irreps_[k] ^ h;
        for (int e : of_irrep_[irreps_[i] ^ h])
            for (int c = first_[of_c]; c < first_[of_c + 1]; ++c) visit(e, c);
    }

    void fill_right(Holes holes, int h, std::vector<Real>& right) const {
        const int j = holes[1], k = holes[2];
        right.clear();
        each_of_right(holes, h, [&](int e, int c) {
            right.push_back(e < o_ ? given_.ooov[((j * o_ + e) * o_ + k) * v_ + c]
                                   : square(given_.t2, j, k)[(e - o_) * v_ + c]);
        });
    }

    double energy(Holes holes, const Scratch& own, const Scratch& of_t) const {
        double sum = 0;
        each_cube(holes, [&](Range as, Range bs, Range cs) {
            each_element(holes, own, of_t, as, bs, cs,
                         [&](const Element& x) { sum += x.energy(); });
        });
        return sum;
    }

    template <class Visit>
    void each_cube(Holes holes, Visit&& of_cube) const {
        const int total = irreps_[holes[0]] ^ irreps_[holes[1]] ^ irreps_[holes[2]];
        const auto cubes = [&](int h, int end, auto&& visit) {
            for (int at = first_[h]; at < std::min(first_[h + 1], end); at += edge)
                visit(Range{at, std::min(edge, first_[h + 1] - at)});
        };
        for (int ha = 0; ha < 8; ++ha)
            for (int hb = 0; hb <= ha; ++hb)
                cubes(ha, v_, [&](Range as) {
                    cubes(hb, as.end(), [&](Range bs) {
                        cubes(total ^ ha ^ hb, bs.end(), [&](Range cs) { of_cube(as, bs, cs); });
                    });
                });
    }

    // Whether the singles of this hole have any particle in the cube.
    bool meets(int hole, Range as, Range bs, Range cs) const {
        const int h = irreps_[hole];
        return h == irrep(as.first) || h == irrep(bs.first) || h == irrep(cs.first);
    }

    // W is that of T. V is this side's own W, with the disconnected products of
    // the singles and the Fock matrix.
    template <class Visit>
    void each_element(Holes holes, const Scratch& own, const Scratch& of_t, Range as, Range bs,
                      Range cs, Visit&& visit) const {
        const auto [i, j, k] = holes;
        const double* levels = given_.energies;
        const int64_t* rows = own.rows.data();
        const int v = v_;
        const auto element = [&](const Scratch& side, const int (&lines)[3]) {
            const auto [p, q, r] = lines;
            return side.parts[0][rows[p * v + q] + r] + side.parts[1][rows[r * v + p] + q] +
                   side.parts[2][rows[r * v + q] + p];
        };
        const auto add_outer = [&](int i, int j, int k, auto& lines, int place, double* values) {
            const double *t1 = given_.t1 + i * v, *fock = given_.fock + i * v;
            const double *ovov = square(given_.ovov, j, k), *t2 = square(given_.t2, j, k);
            for (int p = 0; p < 6; ++p) {
                const int a = lines[p][place];
                const int bc = lines[p][(place + 1) % 3] * v + lines[p][(place + 2) % 3];
                values[p] += t1[a] * ovov[bc] + fock[a] * t2[bc];
            }
        };
        const bool outer[] = {meets(i, as, bs, cs), meets(j, as, bs, cs), meets(k, as, bs, cs)};
        const double of_holes = levels[i] + levels[j] + levels[k], times = 2 - (i == j) - (j == k);
        for (int a = as.first; a < as.end(); ++a)
            for (int b = bs.first; b < bs.end() && b <= a; ++b)
                for (int c = cs.first; c < cs.end() && c <= b; ++c) {
                    Element x{{{a, b, c}, {b, c, a}, {c, a, b}, {a, c, b}, {b, a, c}, {c, b, a}},
                              {},
                              {},
                              of_holes - levels[o_ + a] - levels[o_ + b] - levels[o_ + c],
                              a == b || b == c ? times / (1 + (a == b) + (b == c)) : times};
                    for (int n = 0; n < 6; ++n) x.V[n] = x.W[n] = element(own, x.lines[n]);
                    if (&own != &of_t)
                        for (int n = 0; n < 6; ++n) x.W[n] = element(of_t, x.lines[n]);
                    if (outer[0]) add_outer(i, j, k, x.lines, 0, x.V);
                    if (outer[1]) add_outer(j, k, i, x.lines, 1, x.V);
                    if (outer[2]) add_outer(k, i, j, x.lines, 2, x.V);
                    visit(x);
                }
    }

    Given given_;
    std::vector<int> irreps_;
    int64_t o_, v_;
    std::array<std::vector<int>, 8> of_irrep_;  // all orbitals
    std::array<int, 9> first_{};                // virtual orbital of each irrep
    std::array<int64_t, 8> n_pairs_{};
    std::vector<int64_t> pairs_;  // [a][b]: the place among those of its irrep
    std::vector<std::vector<Real>> left_;
    std::vector<Scratch> scratch_;
};

}  // namespace diagccmc::dense
