// out[ij, ab] += Σ_{c<d} <ab||cd> t[ij, cd], read from the integrals: the vertex is never a tensor.
//
// With W[ab, cd] = (ac|bd) over orbitals, two particles of one spin need only the antisymmetric
// half of W. Two of opposite spins need both halves if they share their orbitals, and else W
// itself. Each of these is a symmetric matrix, so a strip below its diagonal serves two products.
#pragma once

#include "../dense/vectors.hpp"
#include "stores.hpp"

namespace diagccmc::dense {

class Vvvv {
public:
    // A strip has the rows of some orbitals a: in each irrep about so many, for quick products. It
    // is filled out with zeros, and so its orbitals are at most this share of those before them.
    static constexpr int strip_height = 256, orbitals_per_step = 12;

    // `sets` has one entry for restricted orbitals. By line of a particle: its place in its set.
    // If it `keeps` its strips, they are read from the integrals only once. Rows of one spin are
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

    // Of `members` processes, each takes its own strips.
    template <class Real, class Store>
    void add(const Store& store, const Real* t, Real* out, int threads, int member, int members) {
        const bool is_new = std::exchange(kept_as_, keeps_ * sizeof(Real)) != sizeof(Real);
        typename Store::template Band<Real> band{store};
        if (is_new) kept_.clear();
        // The matrices of all irreps go together, as one band of the integrals serves them all.
        for (size_t first = 0; first < matrices_.size(); first += 8) {
            Group group(std::span(&matrices_[first], 8));
            const int n = group.work > 1 << 22 ? threads : 1;
            // The halves of t, what the strips add, and what their transposes add.
            RawTable<Real> all(3 * group.size);
            Real *halves = all.data(), *sums = halves + group.size;
            assign<Real>(all.data(), nullptr, all.size(), 0, false, n);
            group.each_element(n, [&](int64_t element, int64_t at, Real weight, Real) {
                halves[at] += weight * t[element];
            });
            RawTable<char> passing;
            for (size_t k = member; k < group.strips.size(); k += members) {
                const Range as = group.strips[k];
                RawTable<char>& room = keeps_ ? kept_[{first, k}] : passing;
                const size_t bytes = group.strip_size(as) * sizeof(Real);
                if (room.size() < bytes) room = {}, room.resize(bytes);
                Real* strip = reinterpret_cast<Real*>(room.data());
                if (is_new) group.fill(band, as, strip, n);
                multiply(group.products(as, strip, halves, sums), n);
            }
            group.each_element(n, [&](int64_t element, int64_t at, Real, Real sign) {
                out[element] += sign * (sums[at] + sums[group.size + at]);
            });
        }
    }

    // Adds the derivative of left · (the vertex on right) by the stored integrals.
    template <class Real>
    void add_by_integrals(Triangles triangles, const Real* left, const Real* right,
                          double* sums) const {
        for (const Matrix& matrix : matrices_) {
            std::vector<double> bras(matrix.size()), kets(matrix.size());
            matrix.each_element(1, [&](int64_t element, int64_t at, double weight, double sign) {
                bras[at] += sign * (1 + (element >= own_twins_)) * left[element];
                kets[at] += weight * right[element];
            });
            for (int a = 0; a < matrix.left->count() && !matrix.rows.empty(); ++a)
                matrix.add_by_strip(triangles, a, bras.data(), kets.data(), sums);
        }
    }

    int64_t size;

private:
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
            : left(&left), right(&right), irrep(irrep), starts(1) {
            for (int a = 0; a < left.count(); ++a) {
                const auto& all = partners(a);
                const auto end = is_folded() ? std::ranges::upper_bound(all, a) : all.end();
                starts.push_back(starts.back() + (end - all.begin()));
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

        Range rows_of(Range as) const {
            return {starts[as.first], starts[as.end()] - starts[as.first]};
        }
        int64_t half_of_strip(Range as) const {
            return rows_of(as).size * padded(starts[as.end()]);
        }
        int64_t strip_size(Range as) const { return (1 + is_folded()) * half_of_strip(as); }

        // Calls visit(element of the doubles, place in the halves, its weight there, its sign).
        void each_element(int threads, auto&& visit) const {
            for (const SomeRows& each : rows)
                parallel(each.count * each.columns.size() > least_shared ? threads : 1, each.count,
                         [&](int i) {
                             for (int half : {0, 1}) {
                                 const int64_t line =
                                     corner(half) + (each.first[half] + i) * width();
                                 int64_t element = each.offset + i * each.columns.size();
                                 for (const auto [pair, signs] : each.columns) {
                                     if (const int sign = signs[half])
                                         visit(element, line + pair,
                                               sign * (each.is_split ? 0.5f : 1.f), sign);
                                     ++element;
                                 }
                             }
                         });
        }

        // Row ab of a strip, over cd with c <= a: W, or W[ab, cd] ± W[ab, dc]. The strip is used as
        // it is and transposed, so the square on the diagonal is halved.
        template <class Real>
        void fill(const auto& band, Range as, int a, int64_t ab, Real* strip) const {
            const int64_t end = starts[as.end()];
            Real *plus = strip + (ab - starts[as.first]) * padded(end),
                 *minus = plus + half_of_strip(as);
            const int64_t* with_b = right->pairs_with(partners(a)[ab - starts[a]]);
            for (int c = 0; c <= a; ++c) {
                const int* ds = partners(c).data() - starts[c];
                const Real share = c == a ? 0.5 : 1;
                for (int64_t cd = starts[c]; cd < starts[c + 1]; ++cd) {
                    const auto direct = band(c, with_b[ds[cd]]);
                    const auto crossed = is_folded() ? band(ds[cd], with_b[c]) : 0;
                    plus[cd] = share * (direct + crossed);
                    if (is_folded()) minus[cd] = share * (direct - crossed);
                }
            }
            std::fill(plus + starts[a + 1], plus + end, Real(0));
            if (is_folded()) std::fill(minus + starts[a + 1], minus + end, Real(0));
        }

        // The transpose of `fill`, for a strip that has every c.
        void add_by_strip(Triangles triangles, int a, const double* bras, const double* kets,
                          double* sums) const {
            const int64_t n = starts[a + 1] - starts[a], all = starts.back();
            std::vector<double> strips(2 * n * all);
            for (int half : {0, 1})
                if (n && heights[half])
                    multiply<double>({{{n, {1, all}}},
                                      {{all, {1, 1}}},
                                      {{heights[half], {width(), width()}}},
                                      bras + corner(half) + starts[a],
                                      kets + corner(half),
                                      &strips[half * n * all]},
                                     1);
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

        const Virtuals *left, *right;
        int irrep;
        std::vector<int64_t> starts;  // by a, of its pairs
        std::vector<SomeRows> rows;
        std::array<int64_t, 2> heights{};
    };

    // Those of some matrices that have rows. Their halves, and their strips, lie one after another.
    struct Group {
        explicit Group(std::span<const Matrix> all) {
            for (const Matrix& matrix : all)
                if (!matrix.rows.empty())
                    matrices.emplace_back(&matrix, std::exchange(size, size + matrix.size())),
                        work += matrix.size() * matrix.width();
            for (int end = size ? all[0].left->count() : 0; end; end = strips.back().first) {
                Range as{end - 1, 1};
                while (as.first && as.size < std::max(end / orbitals_per_step, 4) &&
                       matrices[0].first->rows_of(as).size < strip_height)
                    --as.first, ++as.size;
                strips.push_back(as);
            }
        }

        int64_t strip_size(Range as) const {
            int64_t sum = 0;
            for (const auto& [matrix, corner] : matrices) sum += matrix->strip_size(as);
            return sum;
        }

        void each_element(int threads, auto&& visit) const {
            for (const auto& [matrix, corner] : matrices)
                matrix->each_element(threads, [&, corner = corner](int64_t element, int64_t at,
                                                                   float weight, float sign) {
                    visit(element, corner + at, weight, sign);
                });
        }

        template <class Real>
        void fill(auto& band, Range as, Real* strips, int threads) const {
            const Matrix& any = *matrices[0].first;
            for (int a = as.end() - 1; a >= as.first; --a) {
                band.move_to(*any.left, *any.right, a, threads);
                std::vector<std::tuple<const Matrix*, int64_t, Real*>> rows;
                Real* strip = strips;
                for (const auto& [matrix, corner] : matrices) {
                    for (int64_t ab = matrix->starts[a]; ab < matrix->starts[a + 1]; ++ab)
                        rows.emplace_back(matrix, ab, strip);
                    strip += matrix->strip_size(as);
                }
                parallel(threads, rows.size(), [&](int k) {
                    const auto [matrix, ab, own] = rows[k];
                    matrix->fill(band, as, a, ab, own);
                });
            }
        }

        template <class Real>
        std::vector<Product<Real>> products(Range as, const Real* strip, const Real* halves,
                                            Real* sums) const {
            std::vector<Product<Real>> found;
            for (const auto& [matrix, corner] : matrices) {
                const auto [top, height] = matrix->rows_of(as);
                const int64_t end = top + height, stride = padded(end), width = matrix->width();
                for (int half = 0; height && half < 1 + matrix->is_folded(); ++half) {
                    const int64_t at = corner + matrix->corner(half);
                    const Axes holes{{matrix->heights[half], {width, width}}};
                    found.push_back({holes,
                                     {{end, {1, 1}}},
                                     {{height, {1, stride}}},
                                     halves + at + top,
                                     strip,
                                     sums + at});
                    found.push_back({holes,
                                     {{height, {stride, 1}}},
                                     {{end, {1, 1}}},
                                     halves + at,
                                     strip,
                                     sums + size + at + top});
                    strip += matrix->half_of_strip(as);
                }
            }
            return found;
        }

        std::vector<std::pair<const Matrix*, int64_t>> matrices;  // with their places in the halves
        std::vector<Range> strips;                                // their orbitals a, from the last
        int64_t size = 0, work = 0;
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
    std::map<std::pair<size_t, size_t>, RawTable<char>> kept_;  // by group and strip
    size_t kept_as_ = 0;                                        // the size of an element
    int64_t own_twins_;
    std::vector<Matrix> matrices_;  // for two sets by αα, αβ and ββ; then by irrep
};

}  // namespace diagccmc::dense
