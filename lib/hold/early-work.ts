import { breakOf } from '../http/breaks'
import { restoreSocket } from '../http/connection'
import type { Exchange } from '../http/exchange'
import { nextTurn } from '../support/async'
import type { HeldResponse, Step } from './held-response'

/** What a request's run has to do before the response is sent: store its durable jobs, then run its inline work. */
export class EarlyWork implements Step {
  runsInline = false
  readonly #exchange: Exchange

  constructor (exchange: Exchange) {
    this.#exchange = exchange
  }

  get isNeeded (): boolean {
    const { existingRun: run } = this.#exchange
    return run !== undefined && (run.participant !== undefined || run.settings.inline)
  }

  onHeld (response: HeldResponse): void {
    if (response.isBypassed || breakOf(response.state.raw) !== undefined) return response.proceed()
    const { request, slots, run, watcher } = this.#exchange
    if (watcher.error !== undefined) watcher.noteStatus(response.view(), response.payload)
    const outcome = this.#exchange.askApp(watcher.judge(response.statusCode))
    Promise.resolve(run.participant?.prepare(outcome.ok)).then(async (failure) => {
      if (failure !== undefined && outcome.statusCode < 400) return response.fail(failure, 503, false)
      if (run.settings.inline) {
        nextTurn().then(() => { this.runsInline = true })
        restoreSocket(request, slots.connection)
        run.conclude(outcome)
        await run.finished(false) // not for a transaction, which may be waiting for this very response
      }
      response.proceed()
    })
  }
}
