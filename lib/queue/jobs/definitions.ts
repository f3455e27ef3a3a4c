import type { JobDefinition, JobHandler, QueueOptions } from '../../../types/queue'
import * as is from '../../support/validate'
import { UnknownJob } from './errors'
import { dispatchRules } from './options'

// The option `jobs`, which gives each job name its handler and its default options.

/** A definition that has been checked. Its handler is bound, and so needs no `this`. */
export type Definition = JobDefinition & { handler: JobHandler }

export type Definitions = ReadonlyMap<string, Definition>

export const jobsRule: is.Rule = {
  takes: 'an object with a function or a definition for each job name',
  accepts: (value) => typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof Map)
}

const definitionRules: is.Rules<JobDefinition> = {
  handler: is.func,
  attempts: dispatchRules.attempts,
  backoff: dispatchRules.backoff,
  priority: dispatchRules.priority,
  keepResult: dispatchRules.keepResult,
  timeout: dispatchRules.timeout
}

const handlerRule: is.Rule = { ...is.func, takes: 'a function, or an object whose handler is one' }

/** Checks the option `jobs`. `thisArg` becomes the `this` of the handlers. */
export function checkJobs (subject: string, jobs: QueueOptions['jobs'], thisArg?: object): Definitions {
  is.checkOption(`${subject}: option 'jobs'`, jobs, jobsRule)

  const definitions = new Map<string, Definition>()
  for (const [name, entry] of Object.entries(jobs)) {
    const definition = checkDefinition(`${subject}: job ${is.quote(name)}`, entry)
    definitions.set(name, { ...definition, handler: bindHandler(definition.handler, thisArg) })
  }
  return definitions
}

export function definitionOf (definitions: Definitions, name: string): Definition {
  const definition = definitions.get(name)
  if (definition !== undefined) return definition

  const knownNames = [...definitions.keys()].map(is.quote)
  throw new UnknownJob(is.quote(name), knownNames.join(', '))
}

/** A bare handler is short for `{ handler }`. */
function checkDefinition (subject: string, entry: JobHandler | JobDefinition): JobDefinition {
  const definition = is.isRecord(entry)
    ? is.checkOptions(subject, entry as JobDefinition, definitionRules)
    : { handler: entry as JobHandler }
  is.checkOption(subject, definition.handler, handlerRule)
  return definition
}

/** Reports name the handler, so it keeps its name, which `bind` would change. */
function bindHandler (handler: Function, thisArg: object | undefined): JobHandler {
  return Object.defineProperty(handler.bind(thisArg), 'name', { value: handler.name })
}
