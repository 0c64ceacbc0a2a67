// One product's part in a pass: unfold `left`, and for each task gather `right` and multiply.
#pragma once

#include "tiling.hpp"
#include "workspace.hpp"

namespace diagccmc::dense {

// The rows of `out` that are made.
struct Wanted {
    const Rows* rows;
    bool with_derived;

    bool operator()(Row row, const Task& task) const {
        return (task.twins != Twins::none || !row.is_twin) && (with_derived || !row.is_derived) &&
               Rows::find(rows, row).sign;
    }
};

// A factor. If it has a table of rows, the product is the share of those rows alone.
template <class Real>
struct Held {
    const Real* values;
    const Rows* rows;

    Row find(Row row) const { return Rows::find(rows, row); }
};

// The left matrices of one product and one pass.
template <class Real>
struct Left {
    const Blocking& product;
    Held<Real> given;
    int pass;
    Real* buffer;
    Workshop<Real>& shop;

    // The lines with these particles of M, for one of so many shares of the holes and stretches.
    void unfold(Span particles, int64_t share, int64_t shares) const {
        shop.forget_rows(product.left.layout);
        const Unfolding by_k = product.left.transposed();
        Range own = part_of(product.count_blocks(particles.charge, pass).first, share, shares);
        product.each_block(particles.charge, pass, [&](auto& sector, auto& m, auto& stretch) {
            const int64_t first = std::max<int64_t>(own.first, 0), count = m.holes.range.size;
            unfold(by_k, sector, m, {first, std::min(own.end(), count) - first}, particles,
                   stretch);
            own.first -= count;
        });
    }

private:
    void unfold(const Unfolding& by_k, const Sector& sector, const Segment& m, Range holes,
                Span some, const Stretch& stretch) const {
        const int64_t stride = stretch.stride;
        for (int64_t i = holes.first; i < holes.end(); ++i) {
            const Range all = m.particles.range;
            const int64_t top = m.offset + i * all.size + some.range.first - all.first;
            Real* lines = sector.halved ? shop.scratch.at_least(some.range.size * stride)
                                        : buffer + stretch.offset + top * stride;
            for (const Segment& k : stretch.segments)
                for (int64_t j = 0; j < k.holes.range.size; ++j) {
                    const Row row = given.find(
                        by_k.row(k.holes.charge, k.holes.range.first + j, m.holes.charge, i));
                    const Table& table =
                        shop.right_columns.get(by_k, k.particles, some, row.is_twin, true);
                    Real* corner = lines + k.offset + j * table.width;
                    if (const Real* kept =
                            product.summed ? shop.kept_row(given.values, row, table) : nullptr)
                        add_matrix<false, Real>(kept, table.width, row.sign, table.height,
                                                table.width, corner, stride);
                    else
                        table.gather(given.values, row, corner, stride);
                }
            for (int64_t line = 0; line < some.range.size; ++line)
                std::fill(lines + line * stride + stretch.depth, lines + (line + 1) * stride,
                          Real(0));
            if (sector.halved)
                sector.halved->take(some.range, lines, stride, buffer + stretch.offset);
        }
    }
};

template <class Real>
struct Share {
    const Blocking& product;
    const Task& task;
    Wanted wanted;
    int pass;
    const Real* left;  // unfolded
    const Rows* left_rows;
    Held<Real> right;
    Real factor;
    Workshop<Real>& shop;

    void add(Span holes) const {
        const Sector& sector = product.sectors.at(product.n.q(holes.charge, task.particles.charge));
        if (pass < sector.stretches.front().pass || pass > sector.stretches.back().pass) return;
        const int64_t most = batch_size();
        for (int64_t at = holes.range.first; at < holes.range.end();) {
            // A batch holds only holes that reach a row.
            shop.batch.clear();
            for (; at < holes.range.end() && std::ssize(shop.batch) < most; ++at)
                if (find_targets(sector, holes.charge, {&at, 1})) shop.batch.push_back(at);
            if (shop.batch.empty()) return;
            if (most > 1) find_targets(sector, holes.charge, shop.batch);
            if (sector.halved)
                multiply_halves(sector, holes.charge);
            else
                multiply_batch(sector, holes.charge);
        }
    }

private:
    int64_t width() const { return task.particles.range.size; }
    int64_t n_columns() const { return shop.batch.size() * width(); }

    // Holes of N are taken one at a time if they can be: products that exclusion or spin symmetry
    // would discard are then never made.
    int64_t batch_size() const {
        const bool prunes = product.m.holes->count > 1 && width() >= single_width;
        return prunes ? 1 : ceiling(batch_width, width() * (width() < batch_width / 2 ? 1 : 2));
    }

    // Lists the rows of `out` that these holes of N reach, and says whether there is any.
    bool find_targets(const Sector& sector, Charge charge, std::span<const int64_t> holes) const {
        shop.targets.clear(), shop.rows.clear();
        for (const Segment& m : sector.rows)
            for (int64_t i = 0; i < m.holes.range.size; ++i) {
                bool reaches = false;
                for (int64_t j : holes) {
                    Row row = product.out.row(m.holes.charge, i, charge, j);
                    row.sign *= wanted(row, task) * product.times(m.holes.charge, i, charge, j);
                    shop.rows.push_back(row), reaches |= row.sign != 0;
                }
                if (reaches)
                    shop.targets.push_back(
                        {m.particles, m.offset + i * m.particles.range.size, m.holes.charge, i});
                else
                    shop.rows.resize(shop.rows.size() - holes.size());
            }
        return !shop.targets.empty();
    }

    void multiply_batch(const Sector& sector, Charge charge) const {
        const int64_t n = n_columns();
        const bool in_place = shop.batch.size() == 1;
        bool is_first = true;
        for (const Stretch& stretch : sector.stretches) {
            if (stretch.pass != pass) continue;
            const Matrix<Real> matrix = unfold_right(stretch, charge);
            if (shop.runs.empty()) continue;
            if (std::exchange(is_first, false)) make_room(sector, in_place);
            list_bands(stretch, in_place);
            const Matrix<Real> rows{left + stretch.offset, stretch.stride};
            if (product.n_major)
                shop.multiplier.inner(shop.bands, rows, stretch.depth, matrix, n);
            else
                shop.multiplier.outer(shop.bands, rows, shop.runs, matrix, n);
        }
        if (is_first || in_place) return;
        const Row* row = shop.rows.data();
        for (const Target& m : shop.targets)
            for (int64_t edge = 0; edge < n; edge += width(), ++row)
                if (row->sign)
                    add_matrix<true, Real>(shop.products.data() + m.top * n + edge, n, row->sign,
                                           m.particles.range.size, width(), slot(*row, m.particles),
                                           width());
    }

    // The sums go straight into the tile, or first into a matrix for the whole batch.
    void make_room(const Sector& sector, bool in_place) const {
        const int64_t n = n_columns();
        for (size_t k = 0; k < shop.targets.size(); ++k) {
            const Target& m = shop.targets[k];
            if (in_place)
                slot(shop.rows[k], m.particles);
            else
                std::fill_n(shop.products.at_least(sector.height * n) + m.top * n,
                            m.particles.range.size * n, Real(0));
        }
    }

    // A stretch with one set of holes is 0 in the lines of `left` that repeat one of them, or whose
    // row is not held.
    void list_bands(const Stretch& stretch, bool in_place) const {
        const Span of_k = stretch.segments[0].holes;
        const bool is_single = stretch.segments.size() == 1 && of_k.range.size == 1;
        auto& bands = shop.bands;
        bands.clear();
        for (size_t k = 0; k < shop.targets.size(); ++k) {
            const auto [particles, top, charge, hole] = shop.targets[k];
            const Range rows{top, particles.range.size};
            if (is_single) {
                const Row row = product.left.row(charge, hole, of_k.charge, of_k.range.first);
                if (!Rows::find(left_rows, row).sign) continue;
            }
            if (in_place)
                bands.push_back({rows, shop.tile.find(shop.rows[k].number), width(),
                                 shop.rows[k].sign * factor});
            else if (!bands.empty() && bands.back().rows.end() == top)
                bands.back().rows.size += rows.size;
            else
                bands.push_back(
                    {rows, shop.products.data() + top * n_columns(), n_columns(), factor});
        }
    }

    void multiply_halves(const Sector& sector, Charge charge) const {
        const Stretch& stretch = sector.stretches[0];
        const auto [whole, stride] = unfold_right(stretch, charge);
        if (shop.runs.empty()) return;
        const HalvedMatrix& halved = *sector.halved;
        const int64_t n = n_columns();
        for (int half : {0, 1}) {
            const int64_t height = halved.rows.size(half), depth = halved.columns.size(half);
            Real* line = shop.scratch.at_least(depth * stride);
            for (const auto& [first, second, sign] : halved.columns.of[half])
                for (int64_t j = 0; j < stride; ++j)
                    *line++ = whole[first * stride + j] + sign * whole[second * stride + j];
            Real* products = shop.products.at_least(height * n);
            std::fill_n(products, height * n, Real(0));
            const Band<Real> band{{0, height}, products, n, factor};
            const Range run{0, depth};
            shop.multiplier.outer({&band, 1}, {left + stretch.offset + halved.corner(half), depth},
                                  {&run, 1}, {shop.scratch.data(), stride}, n);
            for (size_t j = 0; j < shop.rows.size(); ++j) {
                Real* sums = slot(shop.rows[j], shop.targets[0].particles);
                const Real *from = products + j * width(), own = shop.rows[j].sign;
                for (const auto& [first, second, sign] : halved.rows.of[half]) {
                    add_matrix<true, Real>(from, 0, own, 1, width(), sums + first * width(), 0);
                    add_matrix<true, Real>(from, 0, own * sign, 1, width(), sums + second * width(),
                                           0);
                    from += n;
                }
            }
        }
    }

    // As [K][N], or [N][K] if `n_major`. `runs` lists the K where exclusion does not make it 0.
    Matrix<Real> unfold_right(const Stretch& stretch, Charge charge) const {
        list_runs(stretch, charge);
        const bool n_major = product.n_major;
        const int64_t n = n_columns(), length = n_major ? stretch.depth : n;
        // An odd number of cache lines spreads the lines over the cache.
        const int64_t stride = (ceiling(length + slack, 16) | 1) * 16;
        Real* matrix = shop.right.at_least(stride * (n_major ? n : stretch.depth));
        int64_t top = 0;
        const Row* row = shop.sources.data();
        for (const Segment& k : stretch.segments)
            for (int64_t i = 0; i < k.holes.range.size && !shop.runs.empty(); ++i) {
                const std::span rows(std::exchange(row, row + shop.batch.size()),
                                     shop.batch.size());
                if (!n_major && std::ranges::none_of(rows, &Row::sign)) continue;
                for (int64_t j = 0, edge = 0; edge < n; ++j, edge += width())
                    put(rows[j], k.particles,
                        matrix + (n_major ? edge * stride + top : top * stride + edge), stride);
                top += k.particles.range.size;
            }
        for (int64_t line = 0; line < (n_major && top ? n : top); ++line)
            Lanes<Real>{}.put(matrix + line * stride + length);
        return {matrix, stride};
    }

    void list_runs(const Stretch& stretch, Charge charge) const {
        shop.runs.clear(), shop.sources.clear();
        for (const Segment& k : stretch.segments)
            for (int64_t i = 0; i < k.holes.range.size; ++i) {
                bool exists = false;
                for (int64_t j : shop.batch) {
                    Row row = right.find(
                        product.right.row(k.holes.charge, k.holes.range.first + i, charge, j));
                    if (task.twins == Twins::summed)
                        row.sign *= row.is_twin ? 0 : row.own_twin ? 1 : 2;
                    shop.sources.push_back(row), exists |= row.sign != 0;
                }
                if (!exists) continue;
                const int64_t first = k.offset + i * k.particles.range.size;
                if (shop.runs.empty() || shop.runs.back().end() != first)
                    shop.runs.push_back({first, 0});
                shop.runs.back().size += k.particles.range.size;
            }
    }

    // A row of `right` as a matrix. It may write past the end of each line.
    void put(Row row, Span particles, Real* corner, int64_t stride) const {
        auto [height, length] = std::pair(particles.range.size, width());
        if (product.n_major) std::swap(height, length);
        const Real* kept = row.sign ? shop.unfolded.find(row.number) : nullptr;
        if (!kept && row.sign) {
            const Table& table = shop.right_columns.get(product.right, particles, task.particles,
                                                        row.is_twin, product.n_major);
            if (product.k.holes->count > 1 && product.n.holes->count > 1)
                kept = shop.kept_row(right.values, row, table);
            if (!kept && length >= 32) return table.gather(right.values, row, corner, stride);
            if (!kept) {
                table.gather(right.values, {row.offset, row.number, 1},
                             shop.scratch.at_least(table.size()), length);
                kept = shop.scratch.data();
            }
        }
        using L = Lanes<Real>;
        for (int64_t i = 0; i < height; ++i)
            for (int64_t j = 0; j < length; j += L::count)
                (kept ? L{Real(row.sign) * L::at(kept + i * length + j).values} : L{})
                    .put(corner + i * stride + j);
    }

    // The place of a row of `out` in the tile.
    Real* slot(Row row, Span particles) const {
        if (Real* known = shop.tile.find(row.number)) return known;
        shop.reached.emplace_back(row.number, particles);
        const int64_t size = particles.range.size * width();
        Real* sums = shop.tile.add(row.number, size);
        return std::fill_n(sums, size, Real(0)), sums;
    }
};

}  // namespace diagccmc::dense
