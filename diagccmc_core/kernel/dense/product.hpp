// The exact route's one operation: gather two tensors into matrices, multiply, and scatter.
#pragma once

#include <atomic>
#include <thread>

#include "../common/parallel.hpp"
#include "task.hpp"

namespace diagccmc::dense {

template <class Real>
struct Factors {
    Held<Real> left, right;
    Real factor;
};

// out[M, N] += Σ factor × left[M, K] right[K, N], for some products that share their scatter.
class Products {
public:
    explicit Products(const std::vector<Blocking>& products) : tiling_(products) {
        for (const Blocking& each : products)
            sizes.emplace_back(each.left.held().size, each.right.held().size);
        out_size = products.at(0).out.layout.size;
    }

    std::vector<std::pair<int64_t, int64_t>> sizes;  // of each whole `left` and `right`
    int64_t out_size;

    template <class Real>
    struct Operands {
        Real* out;
        Wanted wanted;
        std::vector<Factors<Real>> factors;
    };

    template <class Real>
    void add(const Operands<Real>& operands, Workspace<Real>& space) const {
        int64_t work = 32 * tiling_.buffer_size;
        for (const Task& task : tiling_.tasks) work += task.work;
        const int threads = work > least_work ? space.workshops.size() : 1;
        space.left.at_least(tiling_.buffer_size);
        for (int pass = 0; pass < tiling_.passes; ++pass) {
            unfold_left(operands, pass, threads, space);
            run_tasks(operands, pass, threads, space);
        }
    }

private:
    const std::vector<Blocking>& products() const { return tiling_.products; }
    const Unfolding& out() const { return products()[0].out; }

    // A thread takes some particles of M at a time, with all their holes unless threads would idle.
    template <class Real>
    void unfold_left(const Operands<Real>& operands, int pass, int threads,
                     Workspace<Real>& space) const {
        std::vector<std::tuple<size_t, Span, int64_t, int64_t>> tasks;
        for (size_t k = 0; k < products().size(); ++k) {
            const Blocking& product = products()[k];
            if (!product.is_in(pass)) continue;
            for (Charge charge : product.m.particles->charges) {
                const auto [first, size] = product.particles_of_m(charge);
                const int64_t parts =
                    std::min(size, ceiling(size * product.longest_depth, cached_tile));
                const auto [holes, depth] = product.count_blocks(charge, pass);
                for (int64_t part = 0; part < parts && holes; ++part) {
                    const Range some = part_of(size, part, parts);
                    const int64_t shares = std::min({holes, ceiling(threads, parts),
                                                     ceiling(32 * depth * some.size, least_work)});
                    for (int64_t share = 0; share < shares; ++share)
                        tasks.push_back(
                            {k, {charge, {first + some.first, some.size}}, share, shares});
                }
            }
        }
        parallel(threads, tasks.size(), [&](int task, int thread) {
            const auto [k, particles, share, shares] = tasks[task];
            Left<Real>{products()[k], operands.factors[tiling_.origins[k]].left, pass,
                       space.left.data(), space.workshops[thread][0]}
                .unfold(particles, share, shares);
        });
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
                        for (const auto& each : shops[shop].deliveries[stripe])
                            each.table->scatter(each.sums, each.sign, operands.out + each.offset);
                        census.end_link(stripe), ++turns[stripe];
                        if (++stripe < threads) continue;
                        waiting.erase(waiting.begin());
                        if (threads > 1) census.end_task();
                    } else if (has_more && waiting.size() < shops.size()) {
                        const Computed made{next++, waiting.empty() ? 0 : 1 - waiting[0].shop};
                        const Task* task = task_of(made.turn, space);
                        has_more = task != nullptr;
                        if (!has_more) continue;
                        compute(*task, operands, pass, space.left.data(), shops[made.shop]);
                        list_deliveries(*task, operands.wanted, threads, shops[made.shop]);
                        census.end_link(-1), waiting.push_back(made);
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
        shop.tile.clear(out().layout.rows.size()), shop.reached.clear(), shop.out_columns.clear();
        const Real* last = nullptr;
        for (size_t k = 0; k < products().size(); ++k) {
            const Blocking& product = products()[k];
            if (!product.is_in(pass)) continue;
            const auto [of_left, right, factor] = operands.factors[tiling_.origins[k]];
            // The rows that the last product unfolded may serve this one too.
            if (std::exchange(last, product.summed ? nullptr : right.values) != right.values ||
                product.summed || product.n_major != products()[k - 1].n_major ||
                !product.right.splits_particles_as(products()[k - 1].right))
                shop.forget_rows(product.right.layout);
            const Real signed_factor =
                factor * product.out.sign_against(out()) / (task.twins == Twins::summed ? 2 : 1);
            const Share<Real> share{product,      task,  operands.wanted, pass, left,
                                    of_left.rows, right, signed_factor,   shop};
            for (Span holes : task.holes[k]) share.add(holes);
        }
    }

    // Its tables are made here, so that no other thread waits for them.
    template <class Real>
    void list_deliveries(const Task& task, Wanted wanted, int stripes, Workshop<Real>& shop) const {
        shop.deliveries.resize(stripes);
        for (auto& each : shop.deliveries) each.clear();
        // Unless particles merge, tasks of different charges reach different parts of a row.
        const int64_t part = out().merges_particles() ? 0 : task.particles.charge;
        for (const auto& [number, particles] : shop.reached) {
            const Row row = out().layout.rows[number];
            const auto add = [&, m = particles](bool flipped, int sign) {
                // Twins have the same offset.
                shop.deliveries[((row.offset + part) * 0x9e3779b97f4a7c15 >> 40) % stripes]
                    .push_back({&shop.out_columns.get(out(), m, task.particles, flipped, false),
                                shop.tile.find(row.number), Rows::find(wanted.rows, row).offset,
                                sign});
            };
            add(row.is_twin, 1);
            if (task.twins != Twins::none && row.own_twin) add(true, row.own_twin);
        }
    }

    Tiling tiling_;
};

}  // namespace diagccmc::dense
