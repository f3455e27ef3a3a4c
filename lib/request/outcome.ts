import type { RequestOutcome } from '../../types/core'
import { wasCutShort } from '../fastify/connection'
import { destructionOf } from '../fastify/destroyed'
import { hasTakenSocket } from '../fastify/hijack'
import { writtenStatus } from '../fastify/written-status'
import { ResponseBroken } from '../support/errors'
import type { RequestState } from './state'

// What counts as success. The option `succeeded` has the last word on this, in `RequestState.askSucceededOption`.

/** A request has succeeded if its status is below 400, and is not merely left over from before an error. */
export function judgeStatus (state: RequestState, statusCode: number, aborted: boolean): RequestOutcome {
  const isReadable = statusCode >= 100
  // An error handler that sets no status sends its error with the status that was there before, usually 200.
  const isErrorInDisguise = statusCode === state.statusBeforeError
  const ok = isReadable && statusCode < 400 && !isErrorInDisguise
  return { ok, statusCode, aborted, error: state.error }
}

/** Judges a response by the status that was written, or else the present one. A destroyed response has failed. */
export function judgeResponse (
  state: RequestState,
  aborted = state.hangUp !== undefined || wasCutShort(state.request),
  statusCode: number = writtenStatus(state.raw!) ?? state.raw!.statusCode
): RequestOutcome {
  const destruction = destructionOf(state.raw)
  if (destruction === undefined) return judgeStatus(state, statusCode, aborted)

  const error = destruction.error ?? state.error ?? new ResponseBroken()
  return { ok: false, statusCode, aborted: false, error }
}

/** Ends a request whose client has left, unless it has ended already. */
export function endAfterHangUp (state: RequestState, statusCode?: number): void {
  if (state.phase !== 'ended') state.invokeCallbacks(judgeResponse(state, true, statusCode))
}

/** Whether the app can no longer change the status. If the client leaves now, there is nothing to wait for. */
export function isStatusSettled (state: RequestState): boolean {
  const { reply, raw } = state
  if (reply === undefined) return false
  if (raw!.headersSent || state.phase === 'streaming' || destructionOf(raw) !== undefined) return true
  return state.isSent && (raw!.writableEnded || hasTakenSocket(reply))
}
