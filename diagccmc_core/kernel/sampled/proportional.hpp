// Proportional sampling: every diagram is drawn in proportion to its magnitude, and counts ±γ.
//
// Each thread walks its share of the leaders and picks one line set per γ of weight. The picks
// are completed a batch at a time, stage by stage, so that their cache misses overlap.
#pragma once

#include "../diagrams/residual.hpp"
#include "completions.hpp"

namespace diagccmc {

template <int W>
class ProportionalSampler {
public:
    ProportionalSampler(const Vertices<W>& vertices, std::vector<DiagramClass> classes, int n_pools,
                        Residual<W>& residual)
        : tables_(vertices, std::move(classes), n_pools),
          sets_(vertices.sets),
          residual_(residual),
          walks_(residual.threads) {}

    void begin(ClusterOperator<W> leaders, ClusterOperator<W> followers,
               std::vector<double> granularities, std::span<const int64_t> strides, uint64_t seed,
               const std::function<void()>& meanwhile) {
        leaders_ = std::move(leaders);
        granularities_ = std::move(granularities);
        tables_.build(std::move(followers), granularities_, strides, residual_.threads, seed,
                      meanwhile);
        routes_.clear();
        for (const DiagramClass& diagram_class : tables_.classes)
            routes_.push_back({&tables_.vertices[diagram_class.vertex],
                               granularities_.at(diagram_class.target_rank),
                               diagram_class.excitors.size() > 1});
        for (int thread = 0; thread < residual_.threads; ++thread) {
            walks_[thread].random = Random(seed, thread);
            walks_[thread].attempts = 0;
            start_pool(thread, 0);
        }
    }

    // Spawns at most `budget` picks per thread. Returns whether the walk is over.
    bool sample(size_t budget) {
        parallel(residual_.threads, [&](int thread) {
            Walk& walk = walks_[thread];
            walk.budget = budget;
            while (!finished(walk) && advance(thread)) start_pool(thread, walk.pool + 1);
        });
        return std::ranges::all_of(walks_, [&](const Walk& walk) { return finished(walk); });
    }

    uint64_t attempts() const {
        uint64_t total = 0;
        for (const Walk& walk : walks_) total += walk.attempts;
        return total;
    }

private:
    static constexpr int batch = 128;

    struct Pick {
        Key<W> leader;
        uint32_t slot;
        uint32_t negative;
    };
    // What the inner loop needs of a diagram class.
    struct Route {
        const Vertex* vertex;
        double granularity;
        bool has_followers;
    };
    struct alignas(128) Walk {
        Random random;
        int pool = 0;
        size_t next = 0, end = 0, budget = 0;
        double offset = 0;  // the weight, in units of γ, from the start of `next` to the next pick
        uint64_t attempts = 0;
        Diagram<W> diagrams[batch];
    };

    bool finished(const Walk& walk) const { return size_t(walk.pool) >= leaders_.size(); }

    void start_pool(int thread, int pool) {
        Walk& walk = walks_[thread];
        walk.pool = pool;
        if (finished(walk)) return;
        const bool leads = tables_.pools.at(pool).max_leader_lines >= 0;
        std::tie(walk.next, walk.end) =
            share(leads ? leaders_[pool].size() : 0, thread, residual_.threads);
        walk.offset = walk.random.uniform();
    }

    // The ranks that take the time get loops of fixed length.
    bool advance(int thread) {
        const int rank = leaders_[walks_[thread].pool].rank();
        if (sets_.direct && rank == 2) return walk_leaders<2>(thread);
        if (sets_.direct && rank == 3) return walk_leaders<3>(thread);
        if (sets_.direct && rank == 4) return walk_leaders<4>(thread);
        return walk_leaders<0>(thread);
    }

    // Returns false if the budget ran out before the end of the pool.
    template <int FixedRank>
    bool walk_leaders(int thread) {
        Walk& walk = walks_[thread];
        const Amplitudes<W>& leaders = leaders_[walk.pool];
        const int rank = FixedRank ? FixedRank : leaders.rank(), n = n_subsets(rank);
        const float* weights = tables_.pools[walk.pool].completions.totals();
        const bool closes = tables_.pools[walk.pool].max_leader_lines == 4;
        const auto slot = [&](uint64_t code) {
            return FixedRank ? uint32_t(code) : sets_.slot(code);
        };

        // Running sums of G: over the hole sets, and over the particle sets of each hole set.
        constexpr int most = n_subsets(FixedRank ? FixedRank : max_rank);
        float by_holes[most + 1] = {}, by_particles[most][most];
        Pick picks[batch];
        int n_picks = 0;
        double offset = walk.offset;
        for (; walk.next < walk.end; ++walk.next) {
            const Key<W> leader = leaders.keys[walk.next];
            const double amplitude = leaders.values[walk.next] * residual_.multiplicity(leader);
            const Subsets subsets(sets_, leader, rank);
            for (int h = 0; h < n; ++h) {
                float sum = 0;
                const auto scan = [&](int first, int end) {
                    for (int p = first; p < end; ++p)
                        by_particles[h][p] = sum +=
                            weights[slot(subsets.holes[h] + subsets.particles[p])];
                };
                scan(0, 1 + rank);
                if (h <= rank || closes)
                    scan(1 + rank, n);
                else
                    std::fill(&by_particles[h][1 + rank], &by_particles[h][n], sum);
                by_holes[h + 1] = by_holes[h] + sum;
            }

            const double weight = std::abs(amplitude) * by_holes[n];
            const double spacing = 1 / std::abs(amplitude);
            for (; offset < weight && walk.budget; offset += 1, --walk.budget) {
                const float point = offset * spacing;
                const int h = count_up_to(by_holes + 1, n - 1, point);
                const int p = count_up_to(by_particles[h], n - 1, point - by_holes[h]);
                const uint32_t picked = slot(subsets.holes[h] + subsets.particles[p]);
                picks[n_picks] = {leader, picked, amplitude < 0};
                n_picks += weights[picked] > 0;  // rounding can overshoot the last set
                if (n_picks == batch) complete(thread, {picks, size_t(std::exchange(n_picks, 0))});
            }
            if (offset < weight) break;
            offset -= weight;
        }
        complete(thread, {picks, size_t(n_picks)});
        walk.offset = offset;
        return walk.next == walk.end;
    }

    static int count_up_to(const float* sums, int n, float point) {
        int count = 0;
        for (int k = 0; k < n; ++k) count += sums[k] <= point;
        return count;
    }

    [[gnu::noinline, gnu::flatten]] void complete(int thread, std::span<const Pick> picks) {
        Walk& walk = walks_[thread];
        Random random = walk.random;
        const size_t n = picks.size();

        AliasTables<Completion>::Ticket tickets[batch];
        const auto& by_slot = tables_.pools[walk.pool].completions;
        for (size_t k = 0; k < n; ++k) tickets[k] = by_slot.choose(picks[k].slot, random);

        Completion completions[batch];
        int unfinished[batch], n_unfinished = 0;
        for (size_t k = 0; k < n; ++k) {
            completions[k] = tickets[k].read();
            walk.diagrams[k] = {picks[k].leader, sets_.key(picks[k].slot), {picks[k].negative}};
            unfinished[n_unfinished] = k;
            n_unfinished += routes_[completions[k].diagram_class].has_followers;
        }
        for (size_t m = 1; n_unfinished; ++m)
            n_unfinished = attach_followers(m, {unfinished, size_t(n_unfinished)}, completions,
                                            walk.diagrams, random);
        spawn(thread, {completions, n}, random);
        walk.random = random;
    }

    // Draws the external lines of the diagrams that have not vanished, and spawns them.
    void spawn(int thread, std::span<const Completion> completions, Random& random) {
        Walk& walk = walks_[thread];
        int sources[(batch + 1) * max_fan], n = 0;
        for (size_t k = 0; k < completions.size(); ++k) {
            const int fan = routes_[completions[k].diagram_class].vertex->fan;
            std::fill_n(sources + n, max_fan, k);
            n += fan * !walk.diagrams[k].vanishes();
            walk.attempts += fan;
        }
        AliasTables<SignedIndex>::Ticket tickets[batch * max_fan];
        for (int k = 0; k < n; ++k) {
            const auto [index, row] = completions[sources[k]];
            tickets[k] = routes_[index].vertex->choices.choose(row, random);
        }
        SignedIndex externals[batch * max_fan];
        for (int k = 0; k < n; ++k) {
            externals[k] = tickets[k].read();
            __builtin_prefetch(&sets_.key(externals[k].index()));
        }
        int n_left = 0;
        for (int k = 0; k < n; ++k) {
            sources[n_left] = sources[k], externals[n_left] = externals[k];
            n_left += !(walk.diagrams[sources[k]].result & sets_.key(externals[k].index())).any();
        }
        for (int k = 0; k < n_left; ++k) {
            Diagram<W> diagram = walk.diagrams[sources[k]];
            diagram.add_external(sets_.key(externals[k].index()), externals[k].sign());
            residual_.spawn(thread, diagram,
                            routes_[completions[sources[k]].diagram_class].granularity);
        }
    }

    // Attaches excitor m to the unfinished diagrams, and keeps in the list those that need more.
    int attach_followers(size_t m, std::span<int> unfinished, const Completion* completions,
                         Diagram<W>* diagrams, Random& random) const {
        AliasTables<SignedIndex>::Ticket tickets[batch];
        uint32_t slots[batch];
        for (int k : unfinished) {
            const auto [index, row] = completions[k];
            const auto [pool, positions] = tables_.classes[index].excitors[m];
            slots[k] = routes_[index].vertex->subset(row, positions);
            tickets[k] = tables_.pools[pool].followers.choose(slots[k], random);
        }
        int n_left = 0;
        for (int k : unfinished) {
            const auto& excitors = tables_.classes[completions[k].diagram_class].excitors;
            const SignedIndex follower = tickets[k].read();
            diagrams[k].attach(tables_.followers[excitors[m].pool].keys[follower.index()],
                               sets_.key(slots[k]), follower.sign());
            unfinished[n_left] = k;
            n_left += m + 1 < excitors.size();
        }
        return n_left;
    }

    CompletionTables<W> tables_;
    const LineSets<W>& sets_;
    Residual<W>& residual_;
    ClusterOperator<W> leaders_;
    std::vector<double> granularities_;
    std::vector<Route> routes_;
    std::vector<Walk> walks_;
};

}  // namespace diagccmc
