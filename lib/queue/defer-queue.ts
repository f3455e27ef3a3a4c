import type { DeferQueue, JobRecord, JobState, ListOptions, Worker } from '../../types/queue'
import { InvalidArgument } from '../support/errors'
import { checkArgument, checkOptions, oneOf, string, type Rules } from '../support/validate'
import { idRule, isWholeNumber } from './jobs/options'
import type { Store } from './jobs/store'

const allStates: JobState[] = ['waiting', 'running', 'completed', 'failed']

const MAX_LISTED = 1_000

const listRules: Rules<ListOptions> = {
  state: oneOf(...allStates),
  limit: {
    takes: `a whole number from 1 to ${MAX_LISTED}`,
    accepts: (value) => isWholeNumber(value) && value >= 1 && value <= MAX_LISTED
  },
  offset: {
    takes: 'a whole number from 0 up',
    accepts: (value) => isWholeNumber(value) && value >= 0
  }
}

/** Throws unless `id` is a string. It may come from a URL, so one of the wrong length is no error and finds no job. */
function couldBeId (method: string, id: string): boolean {
  checkArgument(`deferQueue.${method}()`, id, { ...string, describe: idRule.describe })
  return idRule.accepts(id)
}

/** `app.getJob`. */
export async function getJob (store: Store, id: string): Promise<JobRecord | undefined> {
  checkArgument('getJob()', id, string)
  return idRule.accepts(id) ? store.get(id) : undefined
}

/** `app.deferQueue`. If the app has a worker, the plugin adds it once the app is ready. */
export function createDeferQueue (store: Store): DeferQueue & { worker: Worker | undefined } {
  return {
    worker: undefined,
    count: () => store.count(),
    async list (options) {
      const { state, limit = 100, offset = 0 } = checkOptions('deferQueue.list()', options, listRules, InvalidArgument)
      const states = state === undefined ? allStates : [state]
      return store.list({ states, limit, offset })
    },
    inspect: async (id) => couldBeId('inspect', id) ? store.inspect(id) : undefined,
    retry: async (id) => couldBeId('retry', id) && store.retry(id),
    cancel: async (id) => couldBeId('cancel', id) && store.cancel(id),
    remove: async (id) => couldBeId('remove', id) && store.remove(id)
  }
}
