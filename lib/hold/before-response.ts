import type { RequestOutcome } from '../../types/core'
import { restoreSocket } from '../fastify/connection'
import { destructionOf } from '../fastify/destroyed'
import { judgeStatus } from '../request/outcome'
import type { RequestState } from '../request/state'
import { nextTurn } from '../support/async'
import type { HeldResponse, Step } from './held-response'
import { sendUnavailable } from './unavailable'

export function hasWorkBeforeResponse ({ existingRunner: runner }: RequestState): boolean {
  return runner !== undefined && (runner.durableJobs !== undefined || runner.settings.inline)
}

/** The step for what has to be done before the response is sent: storing durable jobs, and then inline work. */
export class BeforeResponse implements Step {
  readonly #state: RequestState
  #isRunningInlineWork = false

  constructor (state: RequestState) {
    this.#state = state
  }

  get isRunningInlineWork (): boolean {
    return this.#isRunningInlineWork
  }

  onHeld (response: HeldResponse): void {
    const state = this.#state
    const isTooLate = response.isTooLateToChange || destructionOf(state.raw) !== undefined
    if (isTooLate) return response.proceed()

    // The work goes by the status that is about to be sent.
    if (state.error !== undefined) state.noteStatusAfterError(response.view(), response.payload)
    const outcome = judgeStatus(state, response.statusCode, state.hangUp !== undefined)
    this.#doWork(response, state.askSucceededOption(outcome))
  }

  async #doWork (response: HeldResponse, outcome: RequestOutcome): Promise<void> {
    const runner = this.#state.ensureRunner()

    const failure = await runner.durableJobs?.store(outcome.ok)
    // A response that is a failure already stays as it is.
    if (failure !== undefined && outcome.statusCode < 400) return sendUnavailable(this.#state, response, failure)

    if (runner.settings.inline) await this.#runInline(outcome)
    response.proceed()
  }

  #runInline (outcome: RequestOutcome): Promise<void> {
    const { request, connection } = this.#state
    const runner = this.#state.ensureRunner()
    // The runner starts in the next turn. Until then, an `await reply` is still the handler's.
    nextTurn().then(() => { this.#isRunningInlineWork = true })
    restoreSocket(request, connection?.transport)
    runner.setOutcome(outcome)
    // An open transaction may be waiting for this very response, so the response does not wait for it.
    return runner.finishedOrBlocked()
  }
}
