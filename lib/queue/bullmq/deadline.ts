/** A timer that fires this many milliseconds late shows that the event loop was blocked. */
const BLOCKED_AFTER = 50

const MAX_GRACE = 500

/** The milliseconds that the server gets on top of a time limit of `ms`, after the event loop was blocked. */
function graceFor (ms: number): number {
  return Math.min(ms, MAX_GRACE)
}

/**
 * Calls `listener` after `ms`, but not before an answer that came in time could have been read.
 * Returns a function that cancels the call.
 */
export function onDeadline (ms: number, listener: () => void): () => void {
  const dueAt = performance.now() + ms
  let timer = setTimeout(() => {
    const wasBlocked = performance.now() - dueAt > BLOCKED_AFTER
    // Timers run before sockets are read, so even an answer that has long been there needs one more turn.
    const extraTime = wasBlocked ? graceFor(ms) : 1
    timer = setTimeout(listener, extraTime)
  }, ms)
  return () => clearTimeout(timer)
}

/** Returns the whole milliseconds until a deadline. It returns 0 only once nobody waits any more. */
export type TimeLeft = () => number

/** Rejects with the error from `onLate` if `work` has not settled after `ms`. */
export function within<Result> (
  ms: number,
  onLate: () => Error,
  work: (timeLeft: TimeLeft) => Promise<Result>
): Promise<Result> {
  const dueAt = performance.now() + ms
  let isLate = false

  function timeLeft (): number {
    if (isLate) return 0
    const left = dueAt - performance.now()
    const wasBlocked = -left > BLOCKED_AFTER
    return Math.ceil(wasBlocked ? graceFor(ms) : Math.max(left, 1))
  }

  return new Promise((resolve, reject) => {
    const cancel = onDeadline(ms, () => {
      isLate = true
      reject(onLate())
    })
    work(timeLeft).finally(cancel).then(resolve, reject)
  })
}
