/** A timer that is later than this shows that the event loop was blocked. */
const BLOCKED = 50

/** The time that the server then gets for an answer that we could not have read. */
const GRACE = 500

/** Calls `listener` after `ms` in which an answer could have been read. Returns the undo. */
export function onDeadline (ms: number, listener: () => void): () => void {
  const due = performance.now() + ms
  let timer = setTimeout(() => {
    // Timers run before sockets are read, so even an answer that has long been there needs one more turn.
    timer = setTimeout(listener, performance.now() - due > BLOCKED ? Math.min(ms, GRACE) : 1)
  }, ms)
  return () => clearTimeout(timer)
}

/** Rejects if `work` has not settled by the deadline. `isLate` tells the work that nobody waits for it any more. */
export function within<Result> (ms: number, onLate: () => Error, work: (isLate: () => boolean) => Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    let isLate = false
    const cancel = onDeadline(ms, () => {
      isLate = true
      reject(onLate())
    })
    work(() => isLate).finally(cancel).then(resolve, reject)
  })
}
