// The tables from which the proportional sampler completes a diagram, given its leader's lines.
#pragma once

#include "../common/parallel.hpp"
#include "../diagrams/amplitudes.hpp"
#include "../diagrams/vertices.hpp"

namespace diagccmc {

// A diagram class, and a row of its vertex.
struct Completion {
    uint32_t diagram_class, row;
};

template <int W>
class CompletionTables {
public:
    // What the tables hold for the excitors of one pool.
    struct Pool {
        int max_leader_lines = -1, max_follower_lines = -1;  // -1 where it never has that role
        AliasTables<Completion> completions;                 // by slot y; the totals are G(y) / γ
        AliasTables<SignedIndex> followers;                  // by slot y; the totals are L(y)
        std::vector<AliasTables<Completion>::Item> completion_items;
        std::vector<AliasTables<SignedIndex>::Item> follower_items;
    };

    const Vertices<W>& vertices;
    const std::vector<DiagramClass> classes;
    std::vector<Pool> pools;
    ClusterOperator<W> followers;

    CompletionTables(const Vertices<W>& all, std::vector<DiagramClass> sampled, int n_pools)
        : vertices(all), classes(std::move(sampled)), pools(n_pools) {
        for (const DiagramClass& diagram_class : classes)
            for (size_t m = 0; m < diagram_class.excitors.size(); ++m) {
                const auto [pool, positions] = diagram_class.excitors[m];
                int& most = m ? pools.at(pool).max_follower_lines : pools.at(pool).max_leader_lines;
                most = std::max(most, std::popcount(unsigned(positions)));
            }
    }

    // Of class c, only every strides[c]-th row is kept, from a random start, at that many
    // times its weight.
    void build(ClusterOperator<W> amplitudes, const std::vector<double>& granularities,
               std::span<const int64_t> strides, int threads, uint64_t seed,
               const std::function<void()>& meanwhile) {
        followers = std::move(amplitudes);
        parallel(threads, pools.size(), [&](int pool) { tabulate_followers(pool); });
        const auto tabulate = [&](int pool) {
            tabulate_completions(pool, granularities, strides, Random(~seed, pool));
        };
        parallel(threads, pools.size(), tabulate, meanwhile);
    }

private:
    void tabulate_followers(int pool) {
        Pool& tables = pools[pool];
        if (tables.max_follower_lines < 0) return;
        const Amplitudes<W>& amplitudes = followers.at(pool);
        const int rank = amplitudes.rank();
        tables.follower_items.clear();
        for (size_t k = 0; k < amplitudes.size(); ++k) {
            const Subsets subsets(vertices.sets, amplitudes.keys[k], rank);
            const float magnitude = std::abs(amplitudes.values[k]);
            const SignedIndex follower(k, amplitudes.values[k]);
            if (magnitude == 0) continue;
            for (int h = 0; h < n_subsets(rank); ++h)
                for (int p = 0; p < Subsets::n_partners(rank, h, tables.max_follower_lines); ++p) {
                    const uint64_t code = subsets.holes[h] + subsets.particles[p];
                    if (const uint32_t slot = code ? vertices.sets.slot(code) : 0)
                        tables.follower_items.push_back({slot, magnitude, follower});
                }
        }
        tables.followers.build(vertices.sets.n_slots(), tables.follower_items);
    }

    void tabulate_completions(int pool, const std::vector<double>& granularities,
                              std::span<const int64_t> strides, Random random) {
        Pool& tables = pools[pool];
        if (tables.max_leader_lines < 0) return;
        tables.completion_items.clear();
        for (uint32_t index = 0; index < classes.size(); ++index) {
            const auto& [vertex_index, target_rank, share, excitors] = classes[index];
            if (excitors[0].pool != pool) continue;
            const Vertex& vertex = vertices[vertex_index];
            const double per_weight =
                share * strides[index] / (vertex.fan * granularities.at(target_rank));
            for (uint32_t row = random.below(strides[index]); row < vertex.n_rows();
                 row += strides[index]) {
                double weight = vertex.choices.totals()[row] * per_weight;
                for (const auto& [follower, positions] : std::span(excitors).subspan(1))
                    weight *= pools[follower].followers.totals()[vertex.subset(row, positions)];
                if (float(weight) > 0)
                    tables.completion_items.push_back(
                        {vertex.subset(row, excitors[0].positions), float(weight), {index, row}});
            }
        }
        tables.completions.build(vertices.sets.n_slots(), tables.completion_items);
    }
};

}  // namespace diagccmc
