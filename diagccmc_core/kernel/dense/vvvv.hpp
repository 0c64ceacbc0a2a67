// out[ij, ab] += Σ_{c<d} <ab||cd> t[ij, cd], read from the integrals: the vertex is never a tensor.
//
// With W[ab, cd] = (ac|bd) over orbitals, two particles of one spin need only the antisymmetric
// half of W. Two of opposite spins need both halves if they share their orbitals, and else W
// itself. Each of these is a symmetric matrix, so a strip below its diagonal serves two products.
#pragma once

#include "blas.hpp"
#include "bands.hpp"
#include "workspace.hpp"

namespace diagccmc::dense {

class Vvvv {
public:
    // The sums of each lane are added in the order of the lanes, whoever has made them.
    static constexpr int lanes = 8;

    // `sets` has one entry for restricted orbitals. By line of a particle: its place in its set.
    // If it `keeps` its strips, they are read from the integrals only once. SomeRows of one spin are
    // left out if they `are_derived`.
    Vvvv(const Layout& doubles, std::vector<Virtuals> sets, const std::vector<int>& places,
         bool keeps, bool are_derived)
        : sets_(std::move(sets)), keeps_(keeps) {
        const int last = sets_.size() - 1;
        for (int kind = 0; kind <= 2 * last; ++kind)
            for (int irrep = 0; irrep < 8; ++irrep)
                matrices_.emplace_back(sets_[kind / 2], sets_[(kind + 1) / 2], irrep);
        for (const Block& block : doubles.blocks) {
            const int n_beta = 1 - spin_of(block.of_columns) / 2;
            if (n_beta == 1 || !are_derived)
                add_rows(doubles, block, places, 8 * last * n_beta + (block.of_columns & 7));
        }
        size = doubles.size, own_twins_ = doubles.own_twins;
    }

    template <class Real, class Source>
    void add(const Source& band, const Real* t, Real* out, int threads, int member, int members) {
        const bool is_new = std::exchange(kept_as_, keeps_ * sizeof(Real)) != sizeof(Real);
        for (size_t first = 0; first < matrices_.size(); first += 8) {
            // The matrices of all irreps go together, as one band of the integrals serves them all.
            Group<Real> group{{}, is_new};
            int64_t work = 0;
            for (Matrix& matrix : std::span(&matrices_[first], 8)) {
                if (matrix.rows.empty()) continue;
                if (is_new && keeps_) matrix.kept = RawTable<char>(matrix.places.back() * sizeof(Real));
                group.matrices.emplace_back(&matrix, group.size);
                group.size += matrix.size(), work += matrix.size() * matrix.width();
            }
            const int n = work > 1 << 22 ? std::min(threads, lanes) : 1;
            if (group.size) add_group(group, band, t, out, n, member, members);
        }
    }

    // Adds the derivative of left · (the vertex on right) by the stored integrals.
    template <class Real>
    void add_by_integrals(Triangles triangles, const Real* left, const Real* right,
                          double* sums) const {
        for (const Matrix& matrix : matrices_) {
            std::vector<double> bras(matrix.size()), kets(matrix.size());
            matrix.each_element([&](int64_t element, int64_t at, double weight, double sign) {
                bras[at] += sign * (1 + (element >= own_twins_)) * left[element];
                kets[at] += weight * right[element];
            });
            for (int a = 0; a < matrix.left->count() && !matrix.rows.empty(); ++a)
                matrix.add_by_strip(triangles, a, bras.data(), kets.data(), sums);
        }
    }

    int64_t size;

private:
    struct Matrix;

    template <class Real>
    struct Group {
        std::vector<std::pair<Matrix*, int64_t>> matrices;  // with their places in the halves
        bool is_new;
        int64_t size = 0;
    };

    template <class Real>
    struct Scratch {
        RawTable<Real> strips;
        std::vector<Real> sums;
        Multiplier<Real> multiplier;
    };

    template <class Real, class Source>
    static void add_group(const Group<Real>& group, const Source& band, const Real* t, Real* out,
                          int threads, int member, int members) {
        std::vector<Scratch<Real>> scratch(threads);
        std::vector<Source> bands(threads, band);
        std::vector<Real> halves(group.size + slack), total(group.size);
        for (const auto& [matrix, corner] : group.matrices)
            matrix->each_element([&, corner = corner](int64_t element, int64_t at, Real weight, Real) {
                halves[corner + at] += weight * t[element];
            });
        for (int first = member; first < lanes; first += threads * members) {
            const int count = std::min(threads, (lanes - first + members - 1) / members);
            parallel(count, [&](int k) {
                add_lane(group, bands[k], halves.data(), first + k * members, scratch[k]);
            });
            for (int k = 0; k < count; ++k)
                add_matrix<true, Real>(scratch[k].sums.data(), 0, 1, 1, group.size, total.data(), 0);
        }
        for (const auto& [matrix, corner] : group.matrices)
            matrix->each_element([&, corner = corner](int64_t element, int64_t at, Real, Real sign) {
                out[element] += sign * total[corner + at];
            });
    }

    template <class Real, class Source>
    static void add_lane(const Group<Real>& group, Source& band, const Real* halves, int lane,
                         Scratch<Real>& scratch) {
        const Matrix& any = *group.matrices[0].first;
        scratch.sums.assign(group.size + slack, 0);
        for (int a = any.left->count() - 1 - lane; a >= 0; a -= lanes) {
            if (group.is_new) band.move_to(*any.left, *any.right, a);
            for (const auto& [matrix, corner] : group.matrices)
                matrix->multiply(a, group.is_new ? &band : nullptr, halves + corner,
                                 scratch.sums.data() + corner, scratch);
        }
    }

    // Where a column of the doubles lies in a matrix, and its sign in each half: 0 if in none.
    struct Column {
        int32_t pair;
        std::array<int8_t, 2> signs;
    };
    struct SomeRows {
        int64_t offset, count;
        std::array<int64_t, 2> first;  // in each half
        std::vector<Column> columns;
        bool is_split;  // into both halves
    };

    // The pairs (a, b) of one irrep, in the order of a. Within one set, b <= a.
    // Half 0 is the symmetric one, or W itself. Amplitudes and sums are [half][row][pair].
    struct Matrix {
        Matrix(const Virtuals& left, const Virtuals& right, int irrep)
            : left(&left), right(&right), irrep(irrep), starts(1), places(1) {
            for (int a = 0; a < left.count(); ++a) {
                const auto& all = partners(a);
                const auto end = is_folded() ? std::ranges::upper_bound(all, a) : all.end();
                starts.push_back(starts.back() + (end - all.begin()));
                places.push_back(places.back() +
                                 (1 + is_folded()) * padded(starts.back()) * (end - all.begin()));
            }
        }

        bool is_folded() const { return left == right; }
        const std::vector<int>& partners(int a) const {
            return right->of_irrep[left->irreps[a] ^ irrep];
        }
        int32_t pair(int a, int b) const {
            return starts[a] + (std::ranges::lower_bound(partners(a), b) - partners(a).begin());
        }
        int64_t width() const { return padded(starts.back()); }
        int64_t size() const { return width() * (heights[0] + heights[1]); }
        int64_t corner(int half) const { return half * width() * heights[0]; }

        // Calls visit(element of the doubles, place in the halves, its weight there, its sign).
        template <class Visit>
        void each_element(Visit&& visit) const {
            for (const SomeRows& each : rows)
                for (int half : {0, 1})
                    for (size_t j = 0; j < each.columns.size(); ++j) {
                        const int sign = each.columns[j].signs[half];
                        const int64_t at =
                            corner(half) + each.first[half] * width() + each.columns[j].pair;
                        for (int64_t i = 0; sign && i < each.count; ++i)
                            visit(each.offset + i * each.columns.size() + j, at + i * width(),
                                  sign * (each.is_split ? 0.5f : 1.f), sign);
                    }
        }

        // The strip of `a` as [b][cd] for c <= a: W, or W[ab, cd] ± W[ab, dc]. It is used as it is
        // and transposed, so the square on the diagonal is halved.
        template <class Real, class Source>
        void fill(const Source& band, int a, Real* plus, Real* minus) const {
            const int64_t stride = padded(starts[a + 1]);
            for (int64_t k = 0; k < starts[a + 1] - starts[a];
                 ++k, plus += stride, minus += stride) {
                const int64_t* with_b = right->pairs_with(partners(a)[k]);
                for (int c = 0; c <= a; ++c) {
                    const int* ds = partners(c).data() - starts[c];
                    const double share = c == a ? 0.5 : 1;
                    for (int64_t cd = starts[c]; cd < starts[c + 1]; ++cd) {
                        const double direct = band(c, with_b[ds[cd]]);
                        const double crossed =
                            is_folded() ? band(ds[cd], with_b[c]) : 0;
                        plus[cd] = share * (direct + crossed);
                        if (is_folded()) minus[cd] = share * (direct - crossed);
                    }
                }
                std::fill(plus + starts[a + 1], plus + stride, Real(0));
                if (is_folded()) std::fill(minus + starts[a + 1], minus + stride, Real(0));
            }
        }

        // The transpose of `fill`, for a strip that has every c.
        void add_by_strip(Triangles triangles, int a, const double* bras, const double* kets,
                          double* sums) const {
            const int64_t n = starts[a + 1] - starts[a], all = starts.back();
            std::vector<double> strips(2 * n * all);
            for (int half : {0, 1})
                if (n && heights[half])
                    multiply_columns(n, all, heights[half], bras + corner(half) + starts[a],
                                     width(), kets + corner(half), width(),
                                     &strips[half * n * all]);
            const int64_t* with_a = left->pairs_with(a);
            for (int64_t k = 0; k < n; ++k) {
                const int64_t* with_b = right->pairs_with(partners(a)[k]);
                const double *plus = &strips[k * all], *minus = plus + n * all;
                for (int c = 0; c < left->count(); ++c)
                    for (int64_t cd = starts[c]; cd < starts[c + 1]; ++cd) {
                        const int d = partners(c)[cd - starts[c]];
                        sums[triangles.at(with_a[c], with_b[d])] += plus[cd] + minus[cd];
                        if (is_folded())
                            sums[triangles.at(with_a[d], with_b[c])] += plus[cd] - minus[cd];
                    }
            }
        }

        // With no band, the strip of `a` has been kept.
        template <class Real, class Source>
        void multiply(int a, const Source* source, const Real* halves, Real* sums,
                      Scratch<Real>& scratch) {
            const int64_t before = starts[a], end = starts[a + 1], n = end - before;
            const int64_t stride = padded(end), room = places[a + 1] - places[a] + slack;
            if (!n) return;
            if (kept.empty() && std::ssize(scratch.strips) < room)
                scratch.strips = {}, scratch.strips = RawTable<Real>(room);
            Real* strips = kept.empty() ? scratch.strips.data()
                                        : reinterpret_cast<Real*>(kept.data()) + places[a];
            if (source) fill(*source, a, strips, strips + is_folded() * stride * n);
            for (int half = 0; half < 1 + is_folded(); ++half) {
                const dense::Matrix<Real> strip{strips + half * stride * n, stride};
                const Real* t = halves + corner(half);
                Band<Real> band{{0, heights[half]}, sums + corner(half), width(), 1};
                const Range all{0, n};
                scratch.multiplier.outer({&band, 1}, {t + before, width()}, {&all, 1}, strip, end);
                band.out += before;
                scratch.multiplier.inner({&band, 1}, {t, width()}, end, strip, n);
            }
        }

        const Virtuals *left, *right;
        int irrep;
        std::vector<int64_t> starts, places;  // by a: its pairs, and its strips in `kept`
        RawTable<char> kept;
        std::vector<SomeRows> rows;
        std::array<int64_t, 2> heights{};
    };

    void add_rows(const Layout& doubles, const Block& block, const std::vector<int>& places,
                  int number) {
        Matrix& matrix = matrices_[number];
        const Side& particles = doubles.particles;
        const bool is_mixed = spin_of(block.of_columns) == 0;
        SomeRows rows{block.offset,
                  int64_t(block.rows.size()),
                  matrix.heights,
                  {},
                  is_mixed && matrix.is_folded()};
        particles.each(block.of_columns, [&](Pair pair) {
            Line first = particles.x.lines(pair.x)[0], second = particles.x.lines(pair.x)[1];
            int8_t sign = 1;
            if (is_mixed && spin_of(particles.tables.of_line[first]) < 0)
                std::swap(first, second), sign = -1;
            const int a = places[first], b = places[second];
            const int8_t crossing = !matrix.is_folded() ? 0 : (a > b) - (a < b);
            rows.columns.push_back({crossing < 0 ? matrix.pair(b, a) : matrix.pair(a, b),
                                    {int8_t(sign * is_mixed), int8_t(sign * crossing)}});
        });
        matrix.heights[0] += is_mixed * rows.count;
        matrix.heights[1] += matrix.is_folded() * rows.count;
        matrix.rows.push_back(std::move(rows));
    }

    std::vector<Virtuals> sets_;
    bool keeps_;
    size_t kept_as_ = 0;  // the size of an element
    int64_t own_twins_;
    std::vector<Matrix> matrices_;  // for two sets by αα, αβ and ββ; then by irrep
};

}  // namespace diagccmc::dense
