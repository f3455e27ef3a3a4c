import { afterMicrotasks } from './async'
import type { Call } from './call'
import { List } from './list'

/**
 * Knows every unfinished call. Most settle within the microtasks that follow
 * their start, so only those that outlive them get a timer and a place in the list.
 */
export class Watchdog {
  #fresh: Call[] = []
  readonly #slow = new List<Call>()

  watch (call: Call): void {
    if (this.#fresh.push(call) === 1) afterMicrotasks(this.#sweep)
  }

  forget (call: Call): void {
    if (call.link !== undefined) this.#slow.remove(call.link)
  }

  unfinished (): Call[] {
    this.#sweep()
    return this.#slow.toArray()
  }

  readonly #sweep = (): void => {
    const fresh = this.#fresh
    this.#fresh = []
    for (const call of fresh) {
      if (call.finished) continue
      call.link = this.#slow.push(call)
      call.startTimer()
    }
  }
}
