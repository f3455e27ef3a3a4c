/** A tick that a microtask schedules runs once the microtask queue is empty. */
export function afterMicrotasks (callback: () => void): void {
  queueMicrotask(() => process.nextTick(callback))
}

/** Settles as `call` does, or rejects with the signal's reason if that aborts first. */
export function untilAborted (signal: AbortSignal, call: () => unknown): Promise<unknown> {
  return new Promise((resolve, reject) => {
    signal.addEventListener('abort', () => reject(signal.reason))
    Promise.resolve(call()).then(resolve, reject)
  })
}
