// The exact route's one operation: gather two tensors into matrices, multiply, and scatter.
#pragma once

#include <atomic>
#include <thread>

#include "../common/parallel.hpp"
#include "blas.hpp"
#include "tiling.hpp"
#include "workspace.hpp"

namespace diagccmc::dense {

// out[M, N] += factor × left[M, K] right[K, N]
class Product {
public:
    Product(Unfolding out, Unfolding left, Unfolding right)
        : out_(out),
          left_(left),
          right_(right),
          tiling_(out, left.second),
          n_major_(right.first.particles->count > right.second.particles->count) {}

    std::pair<int64_t, int64_t> operand_sizes() const {
        return {left_.layout.size, right_.layout.size};
    }

    // `out` holds only the elements in `window`, which must be whole rows.
    template <class Real>
    struct Operands {
        Real* out;
        const Real *left, *right;
        Real factor;
        Range window;
    };

    template <class Real>
    void add(const Operands<Real>& operands, Workspace<Real>& space) const {
        int64_t work = 0;
        for (const Task& task : tiling_.tasks) work += task.work;
        const int threads = work > least_work / 2 ? space.workshops.size() : 1;
        space.left.at_least(tiling_.buffer_size);
        for (int pass = 0; pass < tiling_.passes; ++pass) {
            unfold_left(operands.left, pass, threads, space);
            run_tasks(operands, pass, threads, space);
        }
    }

private:
    template <class Real>
    void unfold_left(const Real* left, int pass, int threads, Workspace<Real>& space) const {
        parallel(threads, [&](int thread) {
            int64_t turn = 0;
            for (const auto& [q, sector] : tiling_.sectors)
                for (const Segment& m : sector.rows) {
                    const int64_t size = m.particles.range.size;
                    const int64_t parts = std::min(size, ceiling(size * sector.depth, cached_tile));
                    for (int64_t part = 0; part < parts; ++part)
                        if (turn++ % threads == thread)
                            unfold_left(left, sector, m, part_of(size, part, parts), pass,
                                        space.left.data(), space.workshops[thread][0]);
                }
        });
    }

    template <class Real>
    void unfold_left(const Real* left, const Sector& sector, const Segment& m, Range some, int pass,
                     Real* buffer, Workshop<Real>& shop) const {
        const Unfolding by_k = left_.transposed();
        shop.right_columns.clear();
        for (const Stretch& stretch : sector.stretches)
            for (const Segment& k : stretch.segments) {
                if (stretch.pass != pass) break;
                const int64_t width = k.particles.range.size;
                Real* corner =
                    buffer + stretch.offset + (m.offset + some.first) * stretch.depth + k.offset;
                left_.each_row(m.holes, k.holes, [&](int64_t i, int64_t j, Row row) {
                    shop.right_columns
                        .get(by_k, k.particles, {m.particles.charge, some}, row.is_twin, true)
                        .gather(left, row,
                                corner + i * m.particles.range.size * stretch.depth + j * width,
                                stretch.depth);
                });
            }
    }

    // Tasks are computed side by side, but each stripe of rows takes them in their order. Rather
    // than wait for its turn, a thread computes one more task in its other workshop.
    template <class Real>
    void run_tasks(const Operands<Real>& operands, int pass, int threads,
                   Workspace<Real>& space) const {
        struct Computed {
            int64_t turn;
            int shop, stripe = 0;
        };
        std::vector<std::atomic<int64_t>> turns(threads);
        std::atomic<int64_t> next = 0;
        std::atomic<bool> failed = false;
        parallel(threads, [&](int thread) {
            auto& shops = space.workshops[thread];
            std::vector<Computed> waiting;
            bool has_more = true;
            try {
                while ((has_more || !waiting.empty()) && !failed) {
                    if (!waiting.empty() && turns[waiting[0].stripe] == waiting[0].turn) {
                        auto& [turn, shop, stripe] = waiting[0];
                        deliver(*task_of(turn, space), operands, stripe, threads, shops[shop]);
                        ++turns[stripe];
                        if (++stripe == threads) waiting.erase(waiting.begin());
                    } else if (has_more && waiting.size() < shops.size()) {
                        const Computed made{next++, waiting.empty() ? 0 : 1 - waiting[0].shop};
                        const Task* task = task_of(made.turn, space);
                        has_more = task != nullptr;
                        if (!has_more) continue;
                        compute(*task, operands, pass, space.left.data(), shops[made.shop]);
                        waiting.push_back(made);
                    } else {
                        std::this_thread::yield();
                    }
                }
            } catch (...) {
                failed = true;
                throw;
            }
        });
    }

    // This member's, or none. The largest come first, so members take them forth and back.
    template <class Real>
    const Task* task_of(int64_t turn, const Workspace<Real>& space) const {
        const int place = turn % 2 ? space.members - 1 - space.member : space.member;
        const size_t number = turn * space.members + place;
        return number < tiling_.tasks.size() ? &tiling_.tasks[number] : nullptr;
    }

    template <class Real>
    void compute(const Task& task, const Operands<Real>& operands, int pass, const Real* left,
                 Workshop<Real>& shop) const {
        shop.tile.clear(out_.layout.rows.size()), shop.unfolded.clear(right_.layout.rows.size());
        shop.reached.clear();
        shop.right_columns.clear(), shop.out_columns.clear();
        for (const Span& holes : task.holes) {
            const Charge q = out_.second.q(holes.charge, task.particles.charge);
            const Sector& sector = tiling_.sectors.at(q);
            if (pass < sector.stretches.front().pass || pass > sector.stretches.back().pass)
                continue;
            const int64_t batch = batch_size(task.particles.range.size);
            for (int64_t at = holes.range.first; at < holes.range.end();) {
                // A batch begins at, and holds only, holes that reach a stored row.
                int64_t size = 0;
                const auto is_needed = [&] {
                    return find_targets(sector, {holes.charge, {at + size, 1}}, operands, shop);
                };
                while (size < batch && at + size < holes.range.end() && is_needed()) ++size;
                const Span some{holes.charge, {at, size}};
                if (size && batch > 1) find_targets(sector, some, operands, shop);
                if (size) multiply_batch(sector, some, task.particles, operands, pass, left, shop);
                at += std::max<int64_t>(size, 1);
            }
        }
        for (const auto& [row, particles] : shop.reached)
            shop.out_columns.get(out_, particles, task.particles, false, false);
    }

    // Holes of N are taken one at a time if they can be: products that exclusion or spin-flip
    // symmetry would discard are then never made.
    int64_t batch_size(int64_t width) const {
        const bool prunes = out_.first.holes->count > 1 && width >= batch_width / 4;
        return prunes ? 1 : ceiling(batch_width, width);
    }

    // Lists the rows of `out` that these holes of N reach, and says whether there is any.
    template <class Real>
    bool find_targets(const Sector& sector, Span holes, const Operands<Real>& operands,
                      Workshop<Real>& shop) const {
        const Range window = operands.window;
        shop.targets.clear(), shop.rows.clear();
        bool reaches = false;
        for (const Segment& m : sector.rows)
            out_.each_row(m.holes, holes, [&](int64_t i, int64_t j, Row row) {
                if (row.is_twin || row.offset < window.first || row.offset >= window.end())
                    row.sign = 0;
                shop.rows.push_back(row), reaches |= row.sign != 0;
                if (j + 1 < holes.range.size) return;
                if (std::exchange(reaches, false))
                    shop.targets.push_back({m.particles, m.offset + i * m.particles.range.size});
                else
                    shop.rows.resize(shop.rows.size() - holes.range.size);
            });
        return !shop.targets.empty();
    }

    template <class Real>
    void multiply_batch(const Sector& sector, Span holes, Span particles,
                        const Operands<Real>& operands, int pass, const Real* left,
                        Workshop<Real>& shop) const {
        const int64_t batch = holes.range.size, width = particles.range.size, n = batch * width;
        // With a short K, adding a product into the tile would cost as much as making it.
        const auto in_place = [&](Span m) {
            return batch == 1 && 4 * m.range.size >= sector.depth;
        };
        bool is_first = true;
        for (const Stretch& stretch : sector.stretches) {
            if (stretch.pass != pass || is_excluded(stretch, holes)) continue;
            const Real* right = unfold_right(operands.right, stretch, holes, particles, shop);
            const auto multiply_rows = [&](Range rows, Real sign, bool adds, Real* out) {
                multiply<Real>(rows.size, n, stretch.depth, sign * operands.factor,
                               left + stretch.offset + rows.first * stretch.depth, right, n_major_,
                               adds, out);
            };
            Range run;
            const auto flush = [&] {
                if (run.size)
                    multiply_rows(run, 1, !is_first,
                                  shop.products.at_least(sector.height * n) + run.first * n);
            };
            for (size_t k = 0; k < shop.targets.size(); ++k) {
                const auto [m, top] = shop.targets[k];
                if (in_place(m)) {
                    const auto [sums, is_new] = slot(shop.rows[k].number, m, width, shop);
                    multiply_rows({top, m.range.size}, shop.rows[k].sign, !is_new, sums);
                } else {
                    if (top != run.end()) flush(), run = {top, 0};
                    run.size += m.range.size;
                }
            }
            flush();
            is_first = false;
        }
        if (is_first) return;
        const Row* row = shop.rows.data();
        for (const auto& [m, top] : shop.targets)
            for (int64_t edge = 0; edge < n; edge += width, ++row) {
                if (!row->sign || in_place(m)) continue;
                const auto [sums, is_new] = slot(row->number, m, width, shop);
                (is_new ? add_matrix<false, Real>
                        : add_matrix<true, Real>)(shop.products.data() + top * n + edge, n,
                                                  row->sign, m.range.size, width, sums, width);
            }
    }

    // Whether each of the stretch's holes shares a line with each of these, so that `right` is 0.
    bool is_excluded(const Stretch& stretch, Span holes) const {
        bool exists = false;
        for (const Segment& k : stretch.segments)
            right_.each_row(k.holes, holes, [&](auto, auto, Row row) { exists |= row.sign != 0; });
        return !exists;
    }

    template <class Real>
    const Real* unfold_right(const Real* right, const Stretch& stretch, Span holes, Span particles,
                             Workshop<Real>& shop) const {
        const int64_t width = particles.range.size, n = holes.range.size * width;
        const int64_t stride = n_major_ ? stretch.depth : n;
        const bool rows_recur = right_.first.holes->count > 1 && right_.second.holes->count > 1;
        Real* matrix = shop.right.at_least(stretch.depth * n);
        for (const Segment& k : stretch.segments) {
            Table tables[2];
            right_.each_row(k.holes, holes, [&](int64_t i, int64_t j, Row row) {
                Table& table = tables[row.is_twin];
                if (!table.entries)
                    table = shop.right_columns.get(right_, k.particles, particles, row.is_twin,
                                                   n_major_);
                const int64_t top = k.offset + i * k.particles.range.size, edge = j * width;
                Real* corner = matrix + (n_major_ ? edge * stride + top : top * stride + edge);
                const bool is_kept = rows_recur && row.sign && !table.is_plain;
                if (const Real* kept = is_kept ? unfolded_row(right, row, table, shop) : nullptr)
                    add_matrix<false, Real>(kept, table.width, row.sign, table.height, table.width,
                                            corner, stride);
                else
                    table.gather(right, row, corner, stride);
            });
        }
        return matrix;
    }

    // A row that several holes of N meet goes through its table once, while there is room.
    template <class Real>
    const Real* unfolded_row(const Real* right, Row row, const Table& table,
                             Workshop<Real>& shop) const {
        if (Real* known = shop.unfolded.find(row.number)) return known;
        if (shop.unfolded.size() + table.size() > largest_tile) return nullptr;
        Real* matrix = shop.unfolded.add(row.number, table.size());
        row.sign = 1;
        table.gather(right, row, matrix, table.width);
        return matrix;
    }

    // The place of a row of `out` in the tile, and whether it has yet to be written.
    template <class Real>
    static std::pair<Real*, bool> slot(int64_t row, Span particles, int64_t width,
                                       Workshop<Real>& shop) {
        if (Real* known = shop.tile.find(row)) return {known, false};
        shop.reached.emplace_back(row, particles);
        return {shop.tile.add(row, particles.range.size * width), true};
    }

    template <class Real>
    void deliver(const Task& task, const Operands<Real>& operands, int stripe, int stripes,
                 Workshop<Real>& shop) const {
        for (const auto& [row, particles] : shop.reached)
            if (row % stripes == stripe)
                shop.out_columns.get(out_, particles, task.particles, false, false)
                    .scatter(shop.tile.find(row),
                             operands.out + (out_.layout.rows[row].offset - operands.window.first));
    }

    Unfolding out_, left_, right_;
    Tiling tiling_;
    bool n_major_;  // gathers run along the longer string of particles
};

}  // namespace diagccmc::dense
