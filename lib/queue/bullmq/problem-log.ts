import type { FastifyBaseLogger } from 'fastify'
import type { Logger } from '../../../types/core'
import { logProblem } from '../../add-on'
import { limits } from './limits'

/** No more kinds of error than this are logged between two reminders, however their messages vary. */
const MAX_KINDS = 5

/** Errors are of one kind if they differ only in words with digits: delays, addresses, counters and ids. */
function kindOf ({ message }: Error): string {
  return message.split(' ').filter((word) => !/\d/.test(word)).join(' ')
}

/** Logs a server's errors. A lasting fault repeats its errors with every retry, so each is logged once, then rarely. */
export class ProblemLog {
  readonly #log: Logger
  readonly #loggedKinds = new Set<string>()
  /** When the logged kinds become worth logging again. */
  #remindAt = 0
  /** When the latest recovery will have lasted long enough for the next error to count as a new outage. */
  #recoveredAt = Infinity
  #isLastLineAnError = false

  constructor (log: Logger) {
    this.#log = log
  }

  report (serverName: string, err: Error): void {
    const now = performance.now()
    const isReminderDue = now >= this.#remindAt
    const isNewOutage = now >= this.#recoveredAt
    if (isReminderDue || isNewOutage) {
      this.#loggedKinds.clear()
      this.#remindAt = now + limits.reminderInterval
      this.#recoveredAt = Infinity
    }

    const kind = kindOf(err)
    if (this.#loggedKinds.has(kind) || this.#loggedKinds.size === MAX_KINDS) return
    this.#loggedKinds.add(kind)
    this.#isLastLineAnError = true
    logProblem({ log: this.#log as FastifyBaseLogger }, 'error', { err }, `fastify-defer: ${serverName} error`)
  }

  /** A server that keeps coming and going has one lasting fault, so a recovery counts only once it has lasted. */
  reportRecovery (serverName: string): void {
    this.#recoveredAt = performance.now() + limits.recoveryTime
    if (this.#isLastLineAnError) this.#log.info(`fastify-defer: ${serverName} is back`)
    this.#isLastLineAnError = false
  }
}
