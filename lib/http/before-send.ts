import type { AnyReply, RequestOutcome } from '../../types/core'
import { ignoreSends } from '../fastify/seal'
import type { Run } from '../run/run'
import { nextTurn } from '../support/async'
import { discard, isStream } from '../support/payload'
import { HeldResponse, type Step } from './hold'
import type { OnSendDone, OutcomeWatcher } from './outcome'

export interface BeforeSendOwner {
  readonly watcher: OutcomeWatcher
  /** The request's run, if it has work to do before the response. */
  readonly earlyRun: Run | undefined
  askApp (outcome: RequestOutcome): RequestOutcome
}

/** What has to happen before one request's response is sent: the add-ons' steps, then durable jobs, then inline work. */
export class BeforeSend implements Step {
  readonly steps: Step[] = [this]
  readonly #owner: BeforeSendOwner
  #held: HeldResponse | undefined
  #runsInline = false

  constructor (owner: BeforeSendOwner) {
    this.#owner = owner
  }

  get hasHeld (): boolean {
    return this.#held !== undefined
  }

  get holding (): HeldResponse | undefined {
    return this.#held?.isReleased === false ? this.#held : undefined
  }

  /** `sendingOn` is the request's own `reply` or, for a replacement, a view of it. */
  onSend (reply: AnyReply, sendingOn: AnyReply, payload: unknown, done: OnSendDone): void {
    const { holding } = this
    const { watcher } = this.#owner
    if (holding === undefined && reply.sent) return watcher.write(reply.raw, payload, done)
    // A second response can be on its way here before the first is held, behind a slow hook.
    if (holding !== undefined && sendingOn !== holding.replacement) return payload === holding.payload ? undefined : discard(payload)
    this.#held = holding ?? new HeldResponse(reply, this.steps)
    this.#held.begin(payload, watcher.error, (final) => this.#write(reply, final, done))
  }

  onHeld (response: HeldResponse): void {
    const { earlyRun: run, watcher } = this.#owner
    if (run === undefined || response.isBypassed) return response.proceed()
    if (watcher.error !== undefined) watcher.noteStatus(response.view(), response.payload)
    const outcome = this.#owner.askApp(watcher.judge(response.statusCode))
    run.storeJobs(outcome.ok).then(async (failure) => {
      if (failure !== undefined && outcome.statusCode < 400) return response.fail(failure, 503, false)
      if (run.settings.inline) {
        nextTurn().then(() => { this.#runsInline = true })
        run.conclude(outcome)
        await run.finished(false) // not for a transaction, which may be waiting for this very response
      }
      response.proceed()
    })
  }

  /** `await reply` on a held response waits only if it would without us: for a stream, or for other hooks. Inline work must not. */
  replyToAwait (hasOtherHooks: boolean): AnyReply | undefined {
    const { holding } = this
    if (holding !== undefined && !this.#runsInline && (hasOtherHooks || isStream(holding.payload))) return holding.view()
  }

  #write (reply: AnyReply, payload: unknown, done: OnSendDone): void {
    const { watcher } = this.#owner
    const { sends } = watcher
    try {
      watcher.write(reply.raw, payload, done)
    } catch (error) {
      done(error) // such as an invalid header, with no caller left on the stack to catch it
    }
    // The first response goes on winning while it streams or passes other hooks, unless it fails there.
    if (!reply.sent) ignoreSends(reply, () => watcher.sends === sends && !reply.sent)
  }
}
