// The kernel's one parallel construct.
#pragma once

#include <cstddef>
#include <exception>
#include <utility>

namespace diagccmc {

// Runs task(0..tasks-1). A result depends on the number of tasks, never on who runs them.
template <class Task>
void parallel(int threads, int tasks, Task&& task) {
    std::exception_ptr error;
#pragma omp parallel for schedule(static, 1) num_threads(threads) if (threads > 1)
    for (int index = 0; index < tasks; ++index) {
        try {
            task(index);
        } catch (...) {
#pragma omp critical
            error = std::current_exception();
        }
    }
    if (error) std::rethrow_exception(error);
}

template <class Task>
void parallel(int threads, Task&& task) {
    parallel(threads, threads, task);
}

// One thread's contiguous share of n items.
inline std::pair<size_t, size_t> share(size_t n, int thread, int threads) {
    return {n * thread / threads, n * (thread + 1) / threads};
}

}  // namespace diagccmc
