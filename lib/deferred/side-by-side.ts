import type { DeferContext, DeferredFunction } from '../../types/core'

/**
 * Makes one function of a list. It starts them all together, and ends when all of them have.
 * If any fails, it rejects with an `AggregateError` of every failure, in the order of the list.
 */
export function sideBySide (functions: readonly DeferredFunction[]): DeferredFunction {
  async function runAll (context: DeferContext): Promise<void> {
    const failures: Array<{ position: number, error: unknown }> = []

    function allFailures (): AggregateError {
      const errors = failures.toSorted((a, b) => a.position - b.position).map(({ error }) => error)
      return new AggregateError(errors, `${errors.length} of ${functions.length} deferred functions failed`)
    }

    // If another function hangs, only the timeout is reported, so it has to carry the failures.
    const { signal } = context
    signal.addEventListener('abort', () => {
      if (failures.length > 0) signal.reason.cause = allFailures()
    })

    await Promise.all(functions.map(async (fn, position) => {
      try {
        await fn(context)
      } catch (error) {
        failures.push({ position, error })
      }
    }))
    if (failures.length > 0) throw allFailures()
  }

  // Reports show a function's name.
  const name = functions.map((fn) => fn.name || 'anonymous').join(', ')
  return Object.defineProperty(runAll, 'name', { value: name })
}
