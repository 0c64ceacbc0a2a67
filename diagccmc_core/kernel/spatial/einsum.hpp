// Large products of arrays with any strides. Their operands are packed in pieces that fit the
// cache, which also orders their axes: Matthews, SIAM J. Sci. Comput. 40, C1 (2018).
#pragma once

#include <climits>

#include "axes.hpp"

namespace diagccmc::dense {

// out[M, N] = factor × left[M, K] right[K, N], or += that. The two arrays of M are `left` and
// `out`, those of N `right` and `out`, and those of K `left` and `right`.
template <class Real, class Source = Real>
struct Product {
    Axes m, n, k;
    const Source *left, *right;
    Real* out;
    Real factor = 1;
    bool adds = true;

    Range ks{0, k.count()};  // the part of K that is summed

    // In multiply-adds: to move an element takes about as long as 32.
    double work() const {
        const double rows = m.count(), columns = n.count();
        return rows * columns * (ks.size + 32) + 32 * (rows + columns) * ks.size;
    }
};

// Makes some rows and columns of a product.
template <class Real, class Source>
class Packer {
public:
    using L = Lanes<Real>;
    static constexpr int64_t deepest = 1152 / sizeof(Real);
    static constexpr int64_t most_registers =
        cached_panel_bytes / deepest / sizeof(L) / widest_panel * widest_panel;

    [[gnu::noinline]] void run(const Product<Real, Source>& product, Range ms, Range ns) {
        const Range ks = product.ks;
        for (int array : {0, 1}) {
            rows_[array].resize(ms.size), columns_[array].resize(ns.size);
            product.m.offsets(ms, array, rows_[array].data());
            product.n.offsets(ns, array, columns_[array].data());
            pieces_[array].list(columns_[array]);
        }
        const int64_t parts = std::max<int64_t>(ceiling(ks.size, deepest), 1);
        for (int64_t part = 0; part < parts; ++part) {
            const Range some = part_of(ks.size, part, parts);
            for (int array : {0, 1}) {
                lines_[array].resize(some.size);
                product.k.offsets({ks.first + some.first, some.size}, array, lines_[array].data());
            }
            pack_right(product.right);
            add_rows(product, product.adds || part);
        }
    }

private:
    using Offsets = std::vector<int64_t>;
    static constexpr int64_t lines_ahead = 8;  // that are fetched while these are packed

    // How many from here on are neighbours.
    static int64_t run_at(const Offsets& offsets, int64_t first, int64_t most = INT_MAX) {
        int64_t size = 1;
        most = std::min(most, std::ssize(offsets) - first);
        while (size < most && offsets[first + size] == offsets[first] + size) ++size;
        return size;
    }

    // By register, the runs of neighbours that fill it.
    struct Pieces {
        std::vector<std::pair<int64_t, Range>> all;  // an offset, and its lanes
        std::vector<size_t> firsts;

        void list(const Offsets& offsets) {
            all.clear(), firsts.clear();
            for (int64_t j = 0; j < std::ssize(offsets); j += all.back().second.size) {
                const int64_t lane = j % L::count;
                if (!lane) firsts.push_back(all.size());
                all.push_back({offsets[j], {lane, run_at(offsets, j, L::count - lane)}});
            }
            firsts.push_back(all.size());
        }
        auto of(int64_t j) const { return std::span(&all[firsts[j]], firsts[j + 1] - firsts[j]); }

        static L read(const auto* line, auto pieces) {
            if (pieces[0].second.size == L::count) return L::at(line + pieces[0].first);
            L lanes{};
            for (const auto& [offset, some] : pieces) lanes.take(line + offset, some);
            return lanes;
        }
        static void write(L lanes, Real* line, auto pieces) {
            if (pieces[0].second.size == L::count) return lanes.put(line + pieces[0].first);
            for (const auto& [offset, some] : pieces) lanes.put(line + offset, some);
        }
    };

    int64_t depth() const { return lines_[0].size(); }
    int64_t registers() const { return ceiling(columns_[0].size(), L::count); }

    // Where its lines have longer runs than its columns, squares of it are transposed.
    void pack_right(const Source* right) {
        panels_.at_least(registers() * L::count * depth());
        const int64_t* of_k = lines_[1].data();
        const bool is_turned = pieces_[0].all.size() * 2 > columns_[0].size() &&
                               run_at(lines_[1], 0, 2) + run_at(lines_[1], depth() / 2, 2) > 2;
        const auto each_register = [&](auto&& visit) {
            each_panel(registers(), [&](int64_t first, int width) {
                for (int64_t j = first; j < first + width; ++j)
                    visit(j, panels_.data() + (first * depth() + j - first) * L::count,
                          width * L::count);
            });
        };
        for (int64_t top = 0; top < depth() && !is_turned; top += lines_ahead)
            each_register([&](int64_t j, Real* to, int64_t stride) {
                const auto pieces = pieces_[0].of(j);
                for (int64_t k = top; k < std::min(top + lines_ahead, depth()); ++k) {
                    __builtin_prefetch(right + of_k[std::min(k + lines_ahead, depth() - 1)] +
                                       pieces[0].first);
                    Pieces::read(right + of_k[k], pieces).put(to + k * stride);
                }
            });
        if (!is_turned) return;
        runs_.clear();
        for (int64_t k = 0; k < depth(); k = runs_.back().end())
            runs_.push_back({k, run_at(lines_[1], k, L::count)});
        each_register([&](int64_t j, Real* to, int64_t stride) {
            const int64_t *of_n = &columns_[0][j * L::count],
                          n = std::ssize(columns_[0]) - j * L::count;
            for (const auto [k, size] : runs_) {
                Square<Real> square;
                unrolled<L::count>([&, k = k, size = size](auto i) {
                    if (i + L::count < n)
                        __builtin_prefetch(right + of_n[i + L::count] + of_k[k], 0, 2);
                    square[i] = i < n ? L::at(right + of_n[i] + of_k[k], size) : L{};
                });
                transpose(square);
                for (int64_t i = 0; i < size; ++i) square[i].put(to + (k + i) * stride);
            }
        });
    }

    void add_rows(const Product<Real, Source>& product, bool adds) {
        runs_.clear();
        for (int64_t k = 0; k < depth(); k = runs_.back().end())
            runs_.push_back({k, run_at(lines_[0], k)});
        for (int64_t top = 0; top < std::ssize(rows_[0]); top += block_height) {
            const auto [rows, step] = pack_left(product.left, top);
            each_panel(registers(), [&, rows = rows, step = step](int64_t first, auto width) {
                if (step == 1) fetch_left(product.left, top + block_height, {first, width});
                add_block<width>(product, rows, step, top, first, adds);
            });
        }
    }

    // The share of the next rows that goes with these registers.
    void fetch_left(const Source* left, int64_t top, Range done) const {
        const int64_t end =
            std::min(top + block_height * done.end() / registers(), std::ssize(rows_[0]));
        for (int64_t i = top + block_height * done.first / registers(); i < end; ++i)
            for (int64_t k = 0; k < depth(); k += cache_line / sizeof(Source))
                __builtin_prefetch(left + rows_[0][i] + lines_[0][k], 0, 2);
    }

    // With the step along a row. Rows that lie in one piece stay there, and the last is repeated.
    std::pair<RowStarts<Real>, int64_t> pack_left(const Source* left, int64_t top) {
        const int64_t* of_k = lines_[0].data();
        Real* packed = left_.at_least(block_height * (deepest + slack));
        RowStarts<Real> rows;
        if (runs_.size() > 1 && run_at(rows_[0], top, block_height) == block_height) {
            for (int64_t k = 0; k < depth(); ++k)
                unrolled<block_height>([&, from = left + rows_[0][top] + of_k[k]](auto i) {
                    packed[k * block_height + i] = from[i];
                });
            for (int i = 0; i < block_height; ++i) rows[i] = packed + i;
            return {rows, block_height};
        }
        for (int i = 0; i < block_height; ++i, packed += deepest + slack) {
            if (top + i >= std::ssize(rows_[0])) {
                rows[i] = rows[i - 1];
                continue;
            }
            const Source* from = left + rows_[0][top + i];
            if constexpr (std::is_same_v<Real, Source>)
                if (runs_.size() == 1) {
                    rows[i] = from + *of_k;
                    continue;
                }
            for (const auto [first, size] : runs_)
                for (int64_t k = 0; k < size; k += L::count)
                    L::at(from + of_k[first] + k, size - k).put(packed + first + k);
            rows[i] = packed;
        }
        return {rows, 1};
    }

    template <int width>
    [[gnu::noinline]] void add_block(const Product<Real, Source>& product,
                                     const RowStarts<Real>& rows, int64_t step, int64_t top,
                                     int64_t first, bool adds) {
        const int64_t height = std::min<int64_t>(block_height, std::ssize(rows_[1]) - top);
        const int64_t* columns = &columns_[1][first * L::count];
        for (int64_t i = 0; i < height; ++i)
            unrolled<width>([&](auto j) {
                __builtin_prefetch(product.out + rows_[1][top + i] + columns[j * L::count], 1);
            });
        Sums<Real, width> sums;
        sums.add(rows, step, panels_.data() + first * depth() * L::count, depth());
        L made[width][block_height];
        unrolled<block_height>(
            [&](auto i) { unrolled<width>([&](auto j) { made[j][i].values = sums.of[i][j]; }); });
        const Real factor = product.factor;
        for (int j = 0; j < width; ++j) {
            const auto pieces = pieces_[1].of(first + j);
            for (int64_t i = 0; i < height; ++i) {
                Real* line = product.out + rows_[1][top + i];
                const L old = adds ? Pieces::read(line, pieces) : L{};
                Pieces::write({old.values + factor * made[j][i].values}, line, pieces);
            }
        }
    }

    std::array<Offsets, 2> rows_, columns_, lines_;  // of M, N and K in their two arrays
    std::array<Pieces, 2> pieces_;                   // of N
    std::vector<Range> runs_;                        // of K
    Buffer<Real> panels_, left_;
};

// Products into different elements. The order of each element's sum depends on the shapes alone.
template <class Real, class Source>
void multiply(const std::vector<Product<Real, Source>>& products, int threads) {
    using Worker = Packer<Real, Source>;
    constexpr int64_t lanes = Lanes<Real>::count, least_task = 1 << 21, tasks_per_thread = 3;
    double work = 0;
    for (const auto& product : products) work += product.work();
    const double wanted =
        std::min<double>(threads > 1 ? tasks_per_thread * threads : 1, work / least_task);
    std::vector<std::tuple<const Product<Real, Source>*, Range, Range>> tasks;
    for (const auto& product : products) {
        const int64_t m = product.m.count(), n = product.n.count();
        census.count(double(m) * n * product.ks.size);
        const int64_t blocks = ceiling(m, block_height), registers = ceiling(n, lanes);
        const int64_t panels = registers / widest_panel;
        const double share = wanted * product.work() / work;
        int64_t down = 1, across = ceiling(registers, Worker::most_registers);
        // Each cut of M packs `right` once more, and so the longer side is cut.
        while (m && n && down * across < share && (down < blocks || across < panels))
            ++(across >= panels || (down < blocks && m / down > n / across) ? down : across);
        for (int64_t j = 0; j < across && m; ++j)
            for (int64_t i = 0; i < down; ++i)
                tasks.emplace_back(&product, part_in_steps(m, block_height, i, down),
                                   part_in_steps(n, lanes, j, across));
    }
    parallel(wanted > 1 ? threads : 1, tasks.size(), [&](int task) {
        static thread_local Worker worker;
        const auto [product, ms, ns] = tasks[task];
        worker.run(*product, ms, ns);
    });
}

// A small result has too few pieces for the threads, so they share its long sums instead.
template <class Real>
void multiply(const Product<Real>& product, int threads) {
    const int64_t m = product.m.count(), n = product.n.count();
    const int64_t parts =
        std::min<int64_t>(product.ks.size / std::max<int64_t>(4096, m * n / 8), 128);
    if (parts < 2) return multiply(std::vector{product}, threads);
    RawTable<Real> shares(parts * m * n);
    Product<Real> share = product;
    int64_t stride = 1;
    for (Axes* axes : {&share.n, &share.m})
        for (auto axis = axes->rbegin(); axis != axes->rend(); ++axis)
            axis->strides[1] = std::exchange(stride, stride * axis->size);
    std::vector<Product<Real>> all;
    for (int64_t part = 0; part < parts; ++part) {
        share.out = shares.data() + part * m * n, share.adds = false;
        share.ks = part_of(product.ks.size, part, parts), all.push_back(share);
    }
    multiply(all, threads);
    std::vector<int64_t> rows(m), columns(n);
    product.m.offsets({0, m}, 1, rows.data()), product.n.offsets({0, n}, 1, columns.data());
    parallel(shares.size() > least_shared ? threads : 1, m, [&](int i) {
        Real* sums = shares.data() + i * n;
        for (int64_t part = 1; part < parts; ++part)
            add_matrix<true, Real>(sums + part * m * n, 0, 1, 1, n, sums, 0);
        for (int64_t j = 0; j < n; ++j) {
            Real& out = product.out[rows[i] + columns[j]];
            out = product.adds ? out + sums[j] : sums[j];
        }
    });
}

// For totally symmetric arrays, a product for each irrep that M, N and K can share. Nothing is
// written to the elements that symmetry forbids.
template <class Real>
void multiply_by_irrep(const Product<Real>& whole, int threads) {
    using Places = std::array<std::vector<int64_t>, 2>;
    const std::array indices{&whole.m, &whole.n, &whole.k};
    std::array<std::array<Places, 8>, 3> lists;
    parallel(std::min(threads, 3), 3, [&](int index) {
        std::vector<int8_t> irreps{0};
        for (const Axis& axis : *indices[index]) {
            std::vector<int8_t> longer(irreps.size() * axis.size);
            for (size_t k = 0; k < irreps.size(); ++k)
                for (int64_t j = 0; j < axis.size; ++j)
                    longer[k * axis.size + j] = irreps[k] ^ axis.irreps[j];
            irreps = std::move(longer);
        }
        std::vector<int64_t> offsets(irreps.size());
        for (int array : {0, 1}) {
            indices[index]->offsets({0, std::ssize(irreps)}, array, offsets.data());
            for (size_t k = 0; k < irreps.size(); ++k)
                lists[index][irreps[k]][array].push_back(offsets[k]);
        }
    });
    std::vector<Product<Real>> products;
    for (int h = 0; h < 8; ++h) {
        const auto listed = [&](int index) {
            const Places& places = lists[index][h];
            return Axes{{std::ssize(places[0]), {1, 1}, {places[0].data(), places[1].data()}}};
        };
        products.push_back({listed(0), listed(1), listed(2), whole.left, whole.right, whole.out,
                            whole.factor, whole.adds});
    }
    multiply(products, threads);
}

}  // namespace diagccmc::dense
