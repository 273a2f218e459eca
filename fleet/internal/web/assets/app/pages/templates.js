import {del, save} from '../lib/api.js';
import {ask, confirm} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {check, input, ownerField} from '../lib/fields.js';
import {days} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, heading} from '../lib/parts.js';
import {may} from '../lib/session.js';
import {ownerColumn} from './owners.js';
import {stageEditor} from './stage-editor.js';
import {filterWords} from './stages.js';

async function edit(t = {}) {
  const editor = stageEditor(t.stages);
  ask({
    title: t.id ? `Edit ${t.title}` : 'Add a template',
    about: t.id && ['Campaigns that have been made keep their stages. In the API, this template is ', h('code', null, t.id), '.'],
    wide: true,
    fields: [
      input('title', 'Title', {required: true, value: t.title}),
      !t.id && await ownerField('provider'),
      editor.element,
      check('default', 'Default', t.default, 'A regular update uses it, unless it is given another.'),
      check('disabled', 'Disabled', t.disabled, 'No new campaign may use it.'),
    ],
    submit: 'Save',
    async run({title, providerId, default: isDefault, disabled}) {
      await save('/templates', t.id, {title, providerId, default: isDefault, disabled, stages: editor.value()});
      return 'The template is saved';
    },
  });
}

const remove = t => confirm(`Delete ${t.title}`, 'Delete', () => del(`/templates/${t.id}`), 'Deleted',
  () => 'This touches no unit. A template can only be deleted once all its campaigns have ended.');

const stage = s => h('div', null, h('strong', null, `${s.percent}% of units: `), h('span.muted', null, [
  `${s.minReached}% must report`, `${s.maxInstallFailures}% may fail to install and ${s.maxRunFailures}% to run`,
  s.soakDays && `soak ${days(s.soakDays)}`, filterWords(s.filter),
].filter(Boolean).join(' · ')));

export const templates = async () => [
  heading({
    title: 'Templates', about: 'The stages of a campaign, and what each must show before the next begins.',
    actions: may.provider && button('Add template', () => edit(), 'primary'),
  }),
  grid({
    path: '/templates',
    nothing: 'Each service provider gets the template canary when it is added.',
    columns: [
      {
        label: 'Template', sort: 'title',
        cell: t => [t.title, ' ', t.default && h('span.badge.busy', null, 'Default'), t.disabled && h('span.badge.idle', null, 'Disabled')],
      },
      await ownerColumn('provider'),
      {label: 'Stages', cell: t => t.stages.map(stage)},
    ],
    actions: may.provider && (t => [button('Edit', () => edit(t), 'quiet'),
      !t.default && button('Delete', () => remove(t), 'quiet danger')]),
  }),
];
